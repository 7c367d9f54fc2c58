#include <openssl/evp.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/snapshot.h"

#define MAX_FLOW_BITS 24
#define KNOWN_FLAGS (RECORD_USED | RECORD_HANDOVER | RECORD_LEARNING | RECORD_MIXED)

_Static_assert(sizeof(struct slot_record) == 32 && sizeof(struct snapshot_flow) == 12,
	       "these are SNAPSHOT_FORMAT");

/* NULL unless it is base64 for a whole number of elements. */
static void *decode(const char *text, size_t element_size, size_t *count)
{
	size_t length = strlen(text);
	unsigned char *bytes = xcalloc(length / 4 * 3 + 3, 1);
	int size = EVP_DecodeBlock(bytes, (const unsigned char *)text, length);

	for (size_t i = 1; size > 0 && i <= 2 && text[length - i] == '='; i++)
		size--;
	if (size < 0 || size % element_size) {
		free(bytes);
		return NULL;
	}
	*count = size / element_size;
	return bytes;
}

static bool are_records_sound(const struct snapshot_service *part)
{
	for (size_t i = 0; i < part->record_count; i++) {
		const struct slot_record *record = &part->records[i];
		uint16_t highest = MAX(MAX(record->current, record->settled), record->coming);

		for (int j = 0; j < EARLIER_OWNERS; j++)
			highest = MAX(highest, record->earlier[j]);
		if (highest > part->backend_count || record->flags & ~KNOWN_FLAGS ||
		    record->slot >= part->table_size || (i && record->slot <= record[-1].slot))
			return false;
	}
	return true;
}

static bool are_flows_sound(const struct snapshot_service *part, uint32_t bits)
{
	for (size_t i = 0; i < part->flow_count; i++)
		if (part->flows[i].bucket >> bits ||
		    entry_backend(part->flows[i].entry) > part->backend_count)
			return false;
	return true;
}

static int parse_service(json_t *value, uint32_t bits, struct snapshot_service *part,
			 struct error *err)
{
	const char *vip, *hash, *slots, *flows;
	json_t *backends, *backend;
	json_error_t error;
	json_int_t size;
	size_t i;

	if (json_unpack_ex(value, &error, 0, "{ss sI ss so ss ss}", "vip", &vip, "table_size",
			   &size, "hash", &hash, "backends", &backends, "slots", &slots, "flows",
			   &flows))
		return failf(err, "%s", error.text);
	if (endpoint_parse_service(vip, &part->vip, &part->protocol, err))
		return -1;
	if (size < 1 || size > SERVICE_MAX_TABLE_SIZE ||
	    json_array_size(backends) > 2 * SERVICE_MAX_BACKENDS)
		return failf(err, "%s has too many slots or backends", vip);
	part->table_size = size;
	part->hash_source = !strcmp(hash, "source");
	part->backend_count = json_array_size(backends);
	part->backends = xcalloc(part->backend_count, sizeof(*part->backends));
	json_array_foreach(backends, i, backend)
		if (address_parse(json_string_value(backend) ?: "", &part->backends[i], err))
			return -1;
	part->records = decode(slots, sizeof(*part->records), &part->record_count);
	part->flows = decode(flows, sizeof(*part->flows), &part->flow_count);
	if (!part->records || !part->flows || !are_records_sound(part) ||
	    !are_flows_sound(part, bits))
		return failf(err, "the slots or flows of %s are damaged", vip);
	return 0;
}

static int compare_parts(const void *left, const void *right)
{
	const struct snapshot_service *a = left, *b = right;

	return address_compare(&a->vip.address, &b->vip.address) ?: a->vip.port - b->vip.port ?: a->protocol - b->protocol;
}

static int parse(json_t *document, struct snapshot *snapshot, struct error *err)
{
	json_int_t format = json_integer_value(json_object_get(document, "format")), bits;
	json_t *services, *service;
	json_error_t error;
	const char *seed;
	size_t i;

	if (format != SNAPSHOT_FORMAT)
		return failf(err, "its format is %lld, and this shuntd reads %d", format,
			     SNAPSHOT_FORMAT);
	if (json_unpack_ex(document, &error, 0, "{ss sI so}", "seed", &seed, "flow_bits", &bits,
			   "services", &services))
		return failf(err, "%s", error.text);
	if (bits < 0 || bits > MAX_FLOW_BITS || !json_is_array(services) ||
	    json_array_size(services) > CONFIG_MAX_SERVICES)
		return failf(err, "its flow_bits or services are out of range");
	snprintf(snapshot->seed, sizeof(snapshot->seed), "%s", seed);
	snapshot->flow_bits = bits;
	snapshot->count = json_array_size(services);
	snapshot->services = xcalloc(snapshot->count, sizeof(*snapshot->services));
	json_array_foreach(services, i, service)
		if (parse_service(service, bits, &snapshot->services[i], err))
			return -1;
	qsort(snapshot->services, snapshot->count, sizeof(*snapshot->services), compare_parts);
	for (i = 1; i < snapshot->count; i++)
		if (!compare_parts(&snapshot->services[i - 1], &snapshot->services[i]))
			return failf(err, "it has %s twice",
				     endpoint_text(&snapshot->services[i].vip).s);
	return 0;
}

struct snapshot *snapshot_parse(const char *text, size_t size, struct error *err)
{
	struct snapshot *snapshot = xcalloc(1, sizeof(*snapshot));
	json_error_t error;
	json_t *document = json_loadb(text, size, 0, &error);

	if (document ? parse(document, snapshot, err) : failf(err, "%s", error.text)) {
		fail_within(err, "this is not the whole output of `shunt handover export`");
		snapshot_free(snapshot);
		snapshot = NULL;
	}
	json_decref(document);
	return snapshot;
}

void snapshot_free(struct snapshot *snapshot)
{
	for (size_t i = 0; snapshot && i < snapshot->count; i++) {
		free(snapshot->services[i].backends);
		free(snapshot->services[i].records);
		free(snapshot->services[i].flows);
	}
	if (snapshot)
		free(snapshot->services);
	free(snapshot);
}
