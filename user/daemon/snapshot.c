/* Between a snapshot and this balancer's ids and clock. */
#include "daemon/snapshot.h"

#include <event2/buffer.h>
#include <openssl/evp.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "dataplane/index.h"
#include "util/must.h"

static void fingerprint(const struct daemon *daemon, char text[17])
{
	struct seed seed = seed_of(daemon->state.running->hash_seed);

	snprintf(text, 17, "%016llx", (unsigned long long)XXH64(&seed, sizeof(seed), 0));
}

/* Times become ages and ages times by the same subtraction. */
static struct slot_record translate(struct slot_record record, const uint16_t *ids, uint32_t now)
{
	record.current = ids[record.current];
	record.settled = ids[record.settled];
	record.coming = ids[record.coming];
	for (int i = 0; i < EARLIER_OWNERS; i++)
		record.earlier[i] = ids[record.earlier[i]];
	record.began = now - record.began;
	record.quiet_since = now - record.quiet_since;
	record.changed = now - record.changed;
	return record;
}

static uint64_t with_backend(uint64_t entry, uint16_t id)
{
	return entry ^ (uint64_t)(entry_backend(entry) ^ id) << ENTRY_BACKEND_SHIFT;
}

static json_t *encode(struct evbuffer *buffer)
{
	size_t size = evbuffer_get_length(buffer);
	char *text = xcalloc(howmany(size, 3) * 4 + 1, 1);
	json_t *string = json_stringn_nocheck(
		text, EVP_EncodeBlock((unsigned char *)text, evbuffer_pullup(buffer, -1), size));

	free(text);
	return string;
}

struct export
{
	uint16_t numbers[BACKEND_IDS];
	struct evbuffer *flows[MAX_SERVICE_IDS];
};

static void gather_flows(const struct daemon *daemon, struct export *export)
{
	const __u64 *entries = daemon->flows.array.memory;

	for (uint32_t i = 0; i < flows_capacity(&daemon->flows); i++) {
		uint64_t entry = __atomic_load_n(&entries[i], __ATOMIC_RELAXED);
		uint16_t id = entry_backend(entry);
		struct snapshot_flow flow = { i / BUCKET_WAYS,
					      with_backend(entry, export->numbers[id]) };

		if (export->numbers[id])
			evbuffer_add(export->flows[daemon->dataplane->shared->backends[id].service],
				     &flow, sizeof(flow));
	}
}

static json_t *export_service(const struct daemon *daemon, const struct live_service *service,
			      const struct export *export, struct error *err)
{
	const struct slot_record *record;
	struct table table;

	if (table_open(daemon->dataplane, service->id, service->table_size, &table, err))
		return NULL;

	struct evbuffer *records = must(evbuffer_new());
	uint32_t now = handover_clock(now_ms());
	json_t *backends = json_array();

	for (size_t i = 0; i < service->revision->count; i++)
		json_array_append_new(backends,
				      json_string(service->revision->members[i].backend->text.s));
	for (size_t at = 0; (record = table_next_record(&table, &at));) {
		struct slot_record translated = translate(*record, export->numbers, now);

		evbuffer_add(records, &translated, sizeof(translated));
	}
	table_close(&table);

	json_t *part = json_pack("{so sI ss so so so}", "vip",
				 json_sprintf("%s/%s", endpoint_text(&service->vip).s,
					      protocol_name(service->protocol)),
				 "table_size", (json_int_t)service->table_size, "hash",
				 service->flags & SERVICE_HASH_SOURCE ? "source" : "flow",
				 "backends", backends, "slots", encode(records), "flows",
				 encode(export->flows[service->id]));

	evbuffer_free(records);
	return part;
}

json_t *snapshot_export(struct daemon *daemon, struct error *err)
{
	struct export *export = xcalloc(1, sizeof(*export));
	const struct live_service *service;
	json_t *parts = json_array();
	bool failed = false;
	char seed[17];

	TAILQ_FOREACH(service, &daemon->services, link) {
		if (!service->slots.handovers && !service->slots.others &&
		    !(service->flags & SERVICE_TRACKED))
			continue;
		export->flows[service->id] = must(evbuffer_new());
		for (size_t i = 0; i < service->revision->count; i++) {
			uint16_t id = service->revision->members[i].backend->id;

			export->numbers[id] = i + 1;
		}
	}
	gather_flows(daemon, export);
	TAILQ_FOREACH(service, &daemon->services, link) {
		if (!export->flows[service->id])
			continue;
		failed = failed ||
			 json_array_append_new(parts, export_service(daemon, service, export, err));
		evbuffer_free(export->flows[service->id]);
	}
	free(export);
	fingerprint(daemon, seed);
	if (!failed)
		return json_pack("{si ss si so}", "format", SNAPSHOT_FORMAT, "seed", seed,
				 "flow_bits", __builtin_ctz(daemon->flows.array.count), "services",
				 parts);
	json_decref(parts);
	return NULL;
}

struct live_service *snapshot_match(const struct daemon *daemon, const struct snapshot *snapshot,
				    const struct snapshot_service *part, struct error *err)
{
	struct service_config key = { .vip = part->vip,
				      .protocol = part->protocol,
				      .table_size = part->table_size };
	struct live_service *service = service_find(daemon, &key);
	char seed[17];

	fingerprint(daemon, seed);
	if (strcmp(seed, snapshot->seed) != 0)
		failf(err, "the peer has another hash-seed; give all balancers the same config");
	else if (!service || service->revision->config->hash_source != part->hash_source)
		failf(err,
		      "the peer has a service on %s/%s that is not here, or not with the same table-size and hash; give all balancers the same config",
		      endpoint_text(&part->vip).s, protocol_name(part->protocol));
	else
		return service;
	return NULL;
}

struct slot_record *snapshot_take_in(struct daemon *daemon, const struct snapshot *snapshot,
				     const struct snapshot_service *part,
				     const struct live_service *service, struct error *err)
{
	uint16_t *ids =
		xcalloc(part->backend_count + 1, sizeof(*ids)); /* 0 for those that we lack */
	struct slot_record *records = xcalloc(part->record_count, sizeof(*records));
	struct directory directory = directory_of(service->revision);
	uint32_t now = handover_clock(now_ms());

	for (size_t i = 0; i < part->backend_count; i++) {
		const struct member *member = directory_find(&directory, &part->backends[i]);

		ids[i + 1] = member ? member->backend->id : 0;
	}
	for (size_t i = 0; i < part->record_count; i++)
		records[i] = translate(part->records[i], ids, now);
	for (size_t i = 0; records && i < part->flow_count; i++) {
		struct snapshot_flow flow = part->flows[i];
		uint16_t id = ids[entry_backend(flow.entry)];

		if (id && !flows_add(&daemon->flows, snapshot->flow_bits, flow.bucket,
				     with_backend(flow.entry, id))) {
			failf(err,
			      "the peer's flows do not fit our flow table; raise flow-capacity, or import before taking traffic");
			free(records);
			records = NULL;
		}
	}
	free(directory.members);
	free(ids);
	return records;
}
