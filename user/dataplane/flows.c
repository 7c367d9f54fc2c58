#include "dataplane/flows.h"

#include <bpf/bpf.h>
#include <string.h>

#include "dataplane/buckets.h"

#define SWEEP_ENTRIES (1 << 20) /* at a time, which takes some milliseconds */
#define MAX_FLOW_BITS 32

_Static_assert((int)FLOW_OPENING == ENTRY_OPENING && (int)FLOW_OPEN == ENTRY_OPEN &&
		       (int)FLOW_CLOSING == ENTRY_CLOSING && (int)FLOW_RESET == ENTRY_RESET,
	       "an entry holds a flow_state");

uint32_t flows_capacity(const struct dataplane *dataplane)
{
	const struct array *array = &dataplane->flow_table.array;

	return array->memory ? array->count * BUCKET_WAYS : 0;
}

uint32_t flows_bits(const struct dataplane *dataplane)
{
	return dataplane->shared->flow_bits;
}

uint32_t flows_used(const struct dataplane *dataplane)
{
	return dataplane->flow_table.used;
}

const uint32_t *flows_used_by_backend(const struct dataplane *dataplane)
{
	return dataplane->flow_table.used_of;
}

void flow_table_age_afresh(struct dataplane *dataplane)
{
	struct flow_table *table = &dataplane->flow_table;

	free(table->since);
	table->since = xcalloc(flows_capacity(dataplane), sizeof(*table->since));
	table->cursor = table->seen = 0;
	memset(table->seen_of, 0, BACKEND_IDS * sizeof(*table->seen_of));
}

int flow_table_open(struct dataplane *dataplane, struct error *err)
{
	struct flow_table *table = &dataplane->flow_table;
	struct shared *shared = dataplane->shared;

	table->seen_of = xcalloc(BACKEND_IDS, sizeof(*table->seen_of));
	table->used_of = xcalloc(BACKEND_IDS, sizeof(*table->used_of));
	if (array_open(dataplane->flows, shared->flow_bits, &table->array, err))
		return -1;
	/* A daemon that died during a move may have left the other table, and the freeze. */
	for (uint32_t bits = 0, id; bits < MAX_FLOW_BITS; bits++)
		if (bits != shared->flow_bits && !bpf_map_lookup_elem(dataplane->flows, &bits, &id))
			bpf_map_delete_elem(dataplane->flows, &bits);
	shared->flows_frozen = false;
	flow_table_age_afresh(dataplane);
	return 0;
}

void flow_table_close(struct flow_table *table)
{
	array_close(&table->array);
	free(table->since);
	free(table->seen_of);
	free(table->used_of);
}

static bool remove_entry(struct shared *shared, __u64 *place, __u64 entry)
{
	uint16_t id = entry_backend(entry);

	if (!entry_replace(place, entry, 0))
		return false;
	if (entry & ENTRY_COUNTED) {
		__atomic_fetch_sub(&shared->extras[id].open, 1, __ATOMIC_RELAXED);
		__atomic_fetch_sub(&shared->open[shared->backends[id].service], 1,
				   __ATOMIC_RELAXED);
	}
	return true;
}

/* Returns whether the entry is still there. A packet that gets in between makes the swap fail. */
static bool age_entry(struct shared *shared, __u64 *place, __u64 entry, uint32_t *since,
		      const struct entry_ageing *ageing, uint32_t now)
{
	enum entry_step step =
		ageing_of_entry(&ageing[entry_backend(entry) % BACKEND_ID_LIMIT],
				entry & ENTRY_STATE, entry & ENTRY_TOUCHED, since, now);

	if (step == ENTRY_STEP_UNTOUCH && entry_replace(place, entry, entry & ~ENTRY_TOUCHED))
		*since = UNDATED;
	return step != ENTRY_STEP_REMOVE || !remove_entry(shared, place, entry);
}

bool flows_sweep(struct dataplane *dataplane, const struct entry_ageing *ageing, uint64_t now)
{
	struct flow_table *table = &dataplane->flow_table;
	uint64_t end = MIN(table->cursor + SWEEP_ENTRIES, flows_capacity(dataplane));
	__u64 *entries = table->array.memory;

	if (dataplane->shared->flows_frozen)
		return false;
	for (uint64_t i = table->cursor; i < end; i++) {
		__u64 entry = __atomic_load_n(&entries[i], __ATOMIC_RELAXED);

		if (entry && age_entry(dataplane->shared, &entries[i], entry, &table->since[i],
				       ageing, now)) {
			table->seen++;
			table->seen_of[entry_backend(entry)]++;
		}
	}
	table->cursor = end;
	if (end < flows_capacity(dataplane))
		return false;

	uint32_t *spare = table->used_of;

	table->used_of = table->seen_of;
	table->seen_of = memset(spare, 0, BACKEND_IDS * sizeof(*spare));
	table->used = table->seen;
	table->cursor = table->seen = 0;
	return true;
}

bool flows_were_empty(const struct dataplane *dataplane)
{
	return !dataplane->flow_table.used && !dataplane->flow_table.cursor;
}

void flows_each(const struct dataplane *dataplane,
		void (*visit)(const struct flow_entry *entry, void *context), void *context)
{
	const __u64 *entries = dataplane->flow_table.array.memory;
	uint32_t capacity = flows_capacity(dataplane);

	for (uint32_t i = 0; i < capacity; i++) {
		__u64 entry = __atomic_load_n(&entries[i], __ATOMIC_RELAXED);

		if (entry)
			visit(&(struct flow_entry){ i / BUCKET_WAYS, entry >> ENTRY_KEY_SHIFT,
						    entry_backend(entry), entry & ENTRY_STATE,
						    entry & ENTRY_COUNTED, entry & ENTRY_TOUCHED },
			      context);
	}
}

/* Packets may have changed the entries since. */
static void take_back(const struct additions *added)
{
	for (const struct addition *one = added->all; one < added->all + added->count; one++) {
		__u64 found;

		do
			found = __atomic_load_n(one->place, __ATOMIC_RELAXED);
		while (found && entry_same_flow(found, one->entry) && !(found & ENTRY_COUNTED) &&
		       !entry_replace(one->place, found, 0));
	}
}

/* They are not counted here: max-load goes by the flows that this balancer has placed. */
bool flows_add(struct dataplane *dataplane, uint32_t bits, const struct flow_entry *entries,
	       size_t count)
{
	struct additions added = {};
	bool fits = true;

	for (const struct flow_entry *entry = entries; fits && entry < entries + count; entry++)
		fits = buckets_add(&dataplane->flow_table.array, bits, entry->bucket,
				   entry_with_backend(entry->key << ENTRY_KEY_SHIFT | entry->state,
						      entry->backend),
				   &added);
	if (!fits)
		take_back(&added);
	free(added.all);
	return fits;
}
