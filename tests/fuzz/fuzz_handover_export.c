/* A handover import is refused, or holds only numbers that are safe to index with. */
#include "fuzz.h"
#include "sync/handover_export.h"

static void require_in_range(const struct exported_service *part, uint32_t flow_bits)
{
	int64_t last_slot = -1;

	require(part->table_size && part->table_size <= SERVICE_MAX_TABLE_SIZE);
	for (size_t i = 0; i < part->backend_count; i++)
		require(part->backends[i].family);
	for (size_t i = 0; i < part->slot_count; i++) {
		const struct slot *slot = &part->slots[i];

		require(slot->number > last_slot && slot->number < part->table_size);
		require(slot->current <= part->backend_count);
		require(slot->settled <= part->backend_count);
		require(slot->coming <= part->backend_count);
		for (size_t j = 0; j < ARRAY_SIZE(slot->earlier); j++)
			require(slot->earlier[j] <= part->backend_count);
		last_slot = slot->number;
	}
	for (size_t i = 0; i < part->flow_count; i++) {
		require(part->flows[i].bucket < UINT32_C(1) << flow_bits);
		require(part->flows[i].backend <= part->backend_count);
	}
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct error err = { "" };
	struct handover_export *export = handover_export_parse((const char *)data, size, &err);

	if (!export) {
		require_sound(&err, "");
		return 0;
	}
	for (size_t i = 0; i < export->count; i++)
		require_in_range(&export->services[i], export->flow_bits);
	handover_export_free(export);
	return 0;
}
