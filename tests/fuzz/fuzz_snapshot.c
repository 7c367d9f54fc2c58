/* A handover import is refused, or holds only numbers that are safe to index with. */
#include "daemon/snapshot.h"
#include "fuzz.h"

static void require_in_range(const struct snapshot_service *part, uint32_t flow_bits)
{
	int64_t last_slot = -1;

	require(part->table_size && part->table_size <= SERVICE_MAX_TABLE_SIZE);
	for (size_t i = 0; i < part->backend_count; i++)
		require(part->backends[i].family);
	for (size_t i = 0; i < part->record_count; i++) {
		const struct slot_record *record = &part->records[i];

		require(record->slot > last_slot && record->slot < part->table_size);
		require(record->current <= part->backend_count);
		require(record->settled <= part->backend_count);
		require(record->coming <= part->backend_count);
		for (size_t j = 0; j < ARRAY_SIZE(record->earlier); j++)
			require(record->earlier[j] <= part->backend_count);
		last_slot = record->slot;
	}
	for (size_t i = 0; i < part->flow_count; i++) {
		require(part->flows[i].bucket < UINT32_C(1) << flow_bits);
		require(entry_backend(part->flows[i].entry) <= part->backend_count);
	}
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct error err = { "" };
	struct snapshot *snapshot = snapshot_parse((const char *)data, size, &err);

	if (!snapshot) {
		require_sound(&err, "");
		return 0;
	}
	for (size_t i = 0; i < snapshot->count; i++)
		require_in_range(&snapshot->services[i], snapshot->flow_bits);
	snapshot_free(snapshot);
	return 0;
}
