/* Between an export and this balancer's ids and clock. */
#include "sync/handover_export.h"

#include <event2/buffer.h>
#include <openssl/evp.h>
#include <string.h>
#include <xxhash.h>

#include "dataplane/index.h"
#include "dataplane/tables.h"
#include "sync/export_format.h"
#include "util/must.h"

static void fingerprint(const char *hash_seed, char text[17])
{
	uint64_t words[2];

	index_seed_words(hash_seed, words);
	snprintf(text, 17, "%016llx", (unsigned long long)XXH64(words, sizeof(words), 0));
}

/* Times become ages and ages times by the same subtraction. An age of 0 stands for UNDATED. */
static uint32_t flip_time(uint32_t time, uint32_t now)
{
	return time ? now - time : 0;
}

static struct slot translate(struct slot slot, const uint16_t *ids, uint32_t now)
{
	slot_renumber(&slot, ids);
	slot.began = flip_time(slot.began, now);
	slot.quiet_since = flip_time(slot.quiet_since, now);
	slot.changed = flip_time(slot.changed, now);
	return slot;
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

struct gathering {
	uint16_t numbers[UINT16_MAX + 1], pools[UINT16_MAX + 1]; /* by backend id */
	struct evbuffer *flows[POOL_ID_LIMIT];
};

static void gather_flow(const struct flow_entry *entry, void *context)
{
	struct gathering *gathering = context;
	struct flow_entry flow = *entry;

	flow.backend = gathering->numbers[entry->backend];

	struct exported_flow exported = flow_to_export(&flow);

	if (flow.backend)
		evbuffer_add(gathering->flows[gathering->pools[entry->backend]], &exported,
			     sizeof(exported));
}

static json_t *export_service(const struct dataplane *dataplane, const struct service *service,
			      const struct gathering *gathering, struct error *err)
{
	const struct pool *pool = service->pool;
	struct table table = { .size = pool->table_size };

	if (table_read(dataplane, pool->id, &table, NULL, err))
		return NULL;

	struct evbuffer *slots = must(evbuffer_new());
	uint32_t now = handover_clock(now_ms());
	json_t *backends = json_array();

	for (size_t i = 0; i < pool->revision->count; i++)
		json_array_append_new(backends,
				      json_string(pool->revision->members[i].backend->text.s));
	for (size_t i = 0; i < table.slot_count; i++) {
		struct slot slot = translate(table.slots[i], gathering->numbers, now);
		struct exported_slot exported = slot_to_export(&slot);

		evbuffer_add(slots, &exported, sizeof(exported));
	}
	table_clear(&table);

	json_t *part =
		json_pack("{so sI ss so so so}", "vip",
			  json_sprintf("%s/%s", endpoint_text(&service->vip).s,
				       protocol_name(service->protocol)),
			  "table_size", (json_int_t)pool->table_size, "hash",
			  pool->traits.hash_source ? "source" : "flow", "backends", backends,
			  "slots", encode(slots), "flows", encode(gathering->flows[pool->id]));

	evbuffer_free(slots);
	return part;
}

json_t *handover_export(const struct model *model, const struct dataplane *dataplane,
			const char *hash_seed, struct error *err)
{
	struct gathering *gathering = xcalloc(1, sizeof(*gathering));
	json_t *parts = json_array();
	bool failed = false;
	char seed[17];

	for (size_t i = 0; i < model->service_count; i++) {
		const struct pool *pool = model->services[i].pool;

		if (!pool->slots.handovers && !pool->slots.second_chance && !pool->traits.tracked)
			continue;
		gathering->flows[pool->id] = must(evbuffer_new());
		for (size_t j = 0; j < pool->revision->count; j++) {
			gathering->numbers[pool->revision->members[j].backend->id] = j + 1;
			gathering->pools[pool->revision->members[j].backend->id] = pool->id;
		}
	}
	flows_each(dataplane, gather_flow, gathering);
	for (size_t i = 0; i < model->service_count; i++) {
		const struct service *service = &model->services[i];

		if (!gathering->flows[service->pool->id])
			continue;
		failed = failed || json_array_append_new(parts, export_service(dataplane, service,
									       gathering, err));
		evbuffer_free(gathering->flows[service->pool->id]);
	}
	free(gathering);
	fingerprint(hash_seed, seed);
	if (!failed)
		return json_pack("{si ss si so}", "format", EXPORT_FORMAT, "seed", seed,
				 "flow_bits", (int)flows_bits(dataplane), "services", parts);
	json_decref(parts);
	return NULL;
}

static void import_service(const struct exported_service *part, struct model *model,
			   struct transition *transition, struct pool *pool,
			   struct imported_flows *imported)
{
	uint16_t *ids =
		xcalloc(part->backend_count + 1, sizeof(*ids)); /* 0 for those that we lack */
	struct slot *slots = xcalloc(part->slot_count, sizeof(*slots));
	struct member_directory directory = member_directory(pool->revision);
	uint32_t now = handover_clock(now_ms());

	for (size_t i = 0; i < part->backend_count; i++) {
		const struct member *member = member_directory_find(&directory, &part->backends[i]);

		ids[i + 1] = member ? member->backend->id : 0;
	}
	for (size_t i = 0; i < part->slot_count; i++)
		slots[i] = translate(part->slots[i], ids, now);
	transition_import(model, transition, pool, slots, part->slot_count);
	for (size_t i = 0; i < part->flow_count; i++) {
		struct flow_entry flow = part->flows[i];

		if (!(flow.backend = ids[flow.backend]))
			continue;
		imported->flows = array_grow(imported->flows, imported->flow_count, sizeof(flow));
		imported->flows[imported->flow_count++] = flow;
	}
	imported->slots_offered += part->slot_count;
	imported->flows_offered += part->flow_count;
	free(directory.members);
	free(ids);
}

int handover_import(const struct handover_export *export, struct model *model,
		    struct transition *transition, const char *hash_seed,
		    struct imported_flows *imported, struct error *err)
{
	char seed[17];
	int result = 0;

	fingerprint(hash_seed, seed);
	if (export->count && strcmp(seed, export->seed) != 0)
		return failf(err,
			     "the peer has another hash-seed; give all balancers the same config");

	struct service_directory ours = service_directory(model->services, model->service_count);

	for (size_t i = 0; !result && i < export->count; i++) {
		const struct exported_service *part = &export->services[i];
		const struct service *service =
			service_directory_find(&ours, &part->vip, part->protocol);

		if (service && service->pool->table_size == part->table_size &&
		    service->pool->traits.hash_source == part->hash_source)
			import_service(part, model, transition, service->pool, imported);
		else
			result = failf(
				err,
				"the peer has a service on %s/%s that is not here, or not with the same table-size and hash; give all balancers the same config",
				endpoint_text(&part->vip).s, protocol_name(part->protocol));
	}
	free(ours.services);
	return result;
}
