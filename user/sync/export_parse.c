/* Reads another balancer's handover export, and trusts nothing in it. */
#include <openssl/evp.h>
#include <stdlib.h>
#include <string.h>

#include "sync/export_format.h"
#include "sync/handover_export.h"

#define MAX_FLOW_BITS 24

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

/* Returns whether they are sound. */
static bool read_slots(const char *text, struct exported_service *part)
{
	struct exported_slot *slots = decode(text, sizeof(*slots), &part->slot_count);
	bool sound = slots;

	part->slots = xcalloc(part->slot_count, sizeof(*part->slots));
	for (size_t i = 0; sound && i < part->slot_count; i++) {
		const struct exported_slot *slot = &slots[i];
		uint16_t highest = MAX(MAX(slot->current, slot->settled), slot->coming);

		for (size_t j = 0; j < ARRAY_SIZE(slot->earlier); j++)
			highest = MAX(highest, slot->earlier[j]);
		sound = highest <= part->backend_count && !(slot->flags & ~EXPORTED_FLAGS) &&
			slot->number < part->table_size && (!i || slot->number > slot[-1].number);
		part->slots[i] = slot_from_export(slot);
	}
	free(slots);
	return sound;
}

static bool read_flows(const char *text, uint32_t bits, struct exported_service *part)
{
	struct exported_flow *flows = decode(text, sizeof(*flows), &part->flow_count);
	bool sound = flows;

	part->flows = xcalloc(part->flow_count, sizeof(*part->flows));
	for (size_t i = 0; sound && i < part->flow_count; i++) {
		part->flows[i] = flow_from_export(flows[i]);
		sound = !(part->flows[i].bucket >> bits) &&
			part->flows[i].backend <= part->backend_count;
	}
	free(flows);
	return sound;
}

static int parse_service(json_t *value, uint32_t bits, struct exported_service *part,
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
	if (!read_slots(slots, part) || !read_flows(flows, bits, part))
		return failf(err, "the slots or flows of %s are damaged", vip);
	return 0;
}

static int compare_parts(const void *left, const void *right)
{
	const struct exported_service *a = left, *b = right;

	return address_compare(&a->vip.address, &b->vip.address) ?: a->vip.port - b->vip.port ?: a->protocol - b->protocol;
}

static int parse(json_t *document, struct handover_export *export, struct error *err)
{
	json_int_t format = json_integer_value(json_object_get(document, "format")), bits;
	json_t *services, *service;
	json_error_t error;
	const char *seed;
	size_t i;

	if (format != EXPORT_FORMAT)
		return failf(err, "its format is %lld, and this shuntd reads %d", format,
			     EXPORT_FORMAT);
	if (json_unpack_ex(document, &error, 0, "{ss sI so}", "seed", &seed, "flow_bits", &bits,
			   "services", &services))
		return failf(err, "%s", error.text);
	if (bits < 0 || bits > MAX_FLOW_BITS || !json_is_array(services) ||
	    json_array_size(services) > CONFIG_MAX_SERVICES)
		return failf(err, "its flow_bits or services are out of range");
	snprintf(export->seed, sizeof(export->seed), "%s", seed);
	export->flow_bits = bits;
	export->count = json_array_size(services);
	export->services = xcalloc(export->count, sizeof(*export->services));
	json_array_foreach(services, i, service)
		if (parse_service(service, bits, &export->services[i], err))
			return -1;
	qsort(export->services, export->count, sizeof(*export->services), compare_parts);
	for (i = 1; i < export->count; i++)
		if (!compare_parts(&export->services[i - 1], &export->services[i]))
			return failf(err, "it has %s twice",
				     endpoint_text(&export->services[i].vip).s);
	return 0;
}

struct handover_export *handover_export_parse(const char *text, size_t size, struct error *err)
{
	struct handover_export *export = xcalloc(1, sizeof(*export));
	json_error_t error;
	json_t *document = json_loadb(text, size, 0, &error);

	if (document ? parse(document, export, err) : failf(err, "%s", error.text)) {
		fail_within(err, "this is not the whole output of `shunt handover export`");
		handover_export_free(export);
		export = NULL;
	}
	json_decref(document);
	return export;
}

void handover_export_free(struct handover_export *export)
{
	for (size_t i = 0; export && i < export->count; i++) {
		free(export->services[i].backends);
		free(export->services[i].slots);
		free(export->services[i].flows);
	}
	if (export)
		free(export->services);
	free(export);
}
