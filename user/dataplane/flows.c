#include "dataplane/flows.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define SWEEP_ENTRIES (1 << 20) /* at a time, which takes some milliseconds */
#define MAX_FLOW_BITS 32

static uint32_t bits_for(uint32_t capacity)
{
	uint32_t bits = 0;

	while ((uint64_t)BUCKET_WAYS << bits < capacity)
		bits++;
	return bits;
}

uint32_t flows_capacity(const struct flows *flows)
{
	return flows->array.memory ? flows->array.count * BUCKET_WAYS : 0;
}

bool flows_have_capacity(const struct flows *flows, uint32_t capacity)
{
	return flows_capacity(flows) == (uint32_t)BUCKET_WAYS << bits_for(capacity);
}

static void restart_sweep(struct flows *flows)
{
	free(flows->marked);
	flows->marked = xcalloc(flows_capacity(flows), sizeof(*flows->marked));
	flows->cursor = flows->seen = 0;
	memset(flows->seen_of, 0, BACKEND_IDS * sizeof(*flows->seen_of));
}

int flows_open(struct flows *flows, const struct dataplane *dataplane, struct error *err)
{
	struct shared *shared = dataplane->shared;

	*flows = (struct flows){
		.dataplane = dataplane,
		.seen_of = xcalloc(BACKEND_IDS, sizeof(uint32_t)),
		.used_of = xcalloc(BACKEND_IDS, sizeof(uint32_t)),
	};
	if (array_open(dataplane->flows, shared->flow_bits, &flows->array, err))
		return -1;
	/* What a daemon that died while resizing may have left. */
	for (uint32_t bits = 0, id; bits < MAX_FLOW_BITS; bits++)
		if (bits != shared->flow_bits && !bpf_map_lookup_elem(dataplane->flows, &bits, &id))
			bpf_map_delete_elem(dataplane->flows, &bits);
	shared->flows_frozen = false;
	restart_sweep(flows);
	return 0;
}

void flows_close(struct flows *flows)
{
	array_close(&flows->array);
	free(flows->marked);
	free(flows->seen_of);
	free(flows->used_of);
}

static bool replace(__u64 *place, __u64 old, __u64 next)
{
	return __atomic_compare_exchange_n(place, &old, next, false, __ATOMIC_SEQ_CST,
					   __ATOMIC_SEQ_CST);
}

/* Where the flow has an entry already, that stays, and is open if either of the two is. */
static bool add_to_bucket(struct bucket *bucket, __u64 entry, bool keep_counted)
{
	for (int way = 0; way < BUCKET_WAYS; way++) {
		__u64 found = __atomic_load_n(&bucket->entries[way], __ATOMIC_RELAXED);

		if (!found || !entry_same_flow(found, entry))
			continue;
		if ((entry & ENTRY_STATE) == ENTRY_OPEN)
			replace(&bucket->entries[way], found,
				(found & ~ENTRY_STATE) | ENTRY_OPEN | ENTRY_TOUCHED);
		return true;
	}
	for (int way = 0; way < BUCKET_WAYS; way++)
		if (replace(&bucket->entries[way], 0,
			    keep_counted ? entry : entry & ~ENTRY_COUNTED))
			return true;
	return false;
}

/*
 * A table of under 2^KEY_BITS_OMITTED buckets does not know all the top bits of its keys. Its
 * entries go to each place that they could belong in, and the copies that no packet finds expire.
 */
static bool add_to_table(const struct array *table, uint32_t bits, uint32_t bucket, __u64 entry,
			 bool keep_counted)
{
	uint64_t first = (uint64_t)bucket << KEY_BITS_OMITTED >> bits;
	uint64_t copies = MAX(1U << KEY_BITS_OMITTED >> bits, 1);
	bool fits = true;

	for (uint64_t top = first; top < first + copies; top++) {
		__u64 key = top << (64 - KEY_BITS_OMITTED) | entry >> KEY_BITS_OMITTED;

		fits &= add_to_bucket((struct bucket *)table->memory +
					      bucket_of(key, __builtin_ctz(table->count)),
				      entry | ENTRY_TOUCHED, keep_counted && top == first);
	}
	return fits;
}

bool flows_add(const struct flows *flows, uint32_t bits, uint32_t bucket, uint64_t entry)
{
	return add_to_table(&flows->array, bits, bucket, entry, false);
}

static bool copy_entries(const struct flows *flows, uint32_t bits, const struct array *to,
			 bool keep_counted)
{
	const __u64 *entries = flows->array.memory;

	for (uint32_t i = 0; i < flows_capacity(flows); i++) {
		__u64 entry = __atomic_load_n(&entries[i], __ATOMIC_RELAXED);

		if (entry && !add_to_table(to, bits, i / BUCKET_WAYS, entry, keep_counted))
			return false;
	}
	return true;
}

static int move_entries(struct flows *flows, uint32_t bits, const struct array *next,
			struct error *err)
{
	const struct dataplane *dataplane = flows->dataplane;
	struct shared *shared = dataplane->shared;
	uint32_t old_bits = shared->flow_bits;

	/* This update also waits for the packets that have not seen the freeze. */
	if (bpf_map_update_elem(dataplane->flows, &bits, &next->fd, BPF_ANY))
		return fail_bpf(err, "install the flow table", errno);
	if (!copy_entries(flows, old_bits, next, true)) {
		bpf_map_delete_elem(dataplane->flows, &bits);
		return failf(
			err,
			"the flow entries overfill a bucket at a flow-capacity of %u; choose a larger one, or try again when `shunt status` shows fewer",
			BUCKET_WAYS << bits);
	}
	__atomic_store_n(&shared->flow_bits, bits, __ATOMIC_SEQ_CST);
	if (!flows->array.memory)
		return 0;
	dataplane_wait_for_packets(dataplane);
	/* Once more, for the connections that opened in the old table meanwhile. */
	copy_entries(flows, old_bits, next, false);
	bpf_map_delete_elem(dataplane->flows, &old_bits);
	return 0;
}

/* While the table is frozen it is full to a new flow, and that breaks no connection. */
int flows_resize(struct flows *flows, uint32_t capacity, struct error *err)
{
	struct shared *shared = flows->dataplane->shared;
	uint32_t bits = bits_for(capacity);
	struct array next;

	if (array_create("shunt_flows", sizeof(struct bucket), 1U << bits, false, &next, err))
		return -1;
	__atomic_store_n(&shared->flows_frozen, true, __ATOMIC_SEQ_CST);

	int result = move_entries(flows, bits, &next, err);

	__atomic_store_n(&shared->flows_frozen, false, __ATOMIC_SEQ_CST);
	if (result) {
		array_close(&next);
		return -1;
	}
	array_close(&flows->array);
	flows->array = next;
	restart_sweep(flows);
	return 0;
}

static uint32_t timeout_of(__u64 entry, uint32_t idle)
{
	static const uint32_t most[] = {
		[ENTRY_OPENING] = OPENING_TIMEOUT_MS,
		[ENTRY_OPEN] = UINT32_MAX,
		[ENTRY_CLOSING] = CLOSING_TIMEOUT_MS,
		[ENTRY_RESET] = RESET_TIMEOUT_MS,
	};

	return MIN(idle, most[entry & ENTRY_STATE]);
}

static bool remove_entry(struct shared *shared, __u64 *place, __u64 entry)
{
	uint16_t id = entry_backend(entry);

	if (!replace(place, entry, 0))
		return false;
	if (entry & ENTRY_COUNTED) {
		__atomic_fetch_sub(&shared->extras[id].open, 1, __ATOMIC_RELAXED);
		__atomic_fetch_sub(&shared->open[shared->backends[id].service], 1,
				   __ATOMIC_RELAXED);
	}
	return true;
}

/* Returns whether the entry is still there. A packet that gets in between makes the swap fail. */
static bool age_entry(struct shared *shared, __u64 *place, __u64 entry, uint32_t *marked,
		      uint32_t timeout, uint32_t now)
{
	if (!timeout)
		return !remove_entry(shared, place, entry);
	if (entry & ENTRY_TOUCHED) {
		/* Each clearing costs the flow's next packet a write, so it is done sparingly. */
		if (now - *marked >= timeout / 16 && replace(place, entry, entry & ~ENTRY_TOUCHED))
			*marked = now;
		return true;
	}
	if (!*marked)
		*marked = now; /* an earlier daemon cleared it */
	return now - *marked <= timeout || !remove_entry(shared, place, entry);
}

void flows_sweep(struct flows *flows, const uint32_t *timeouts_ms, uint64_t now)
{
	uint64_t end = MIN(flows->cursor + SWEEP_ENTRIES, flows_capacity(flows));
	__u64 *entries = flows->array.memory;

	for (uint64_t i = flows->cursor; i < end; i++) {
		__u64 entry = __atomic_load_n(&entries[i], __ATOMIC_RELAXED);
		uint16_t id = entry_backend(entry);

		if (entry &&
		    age_entry(flows->dataplane->shared, &entries[i], entry, &flows->marked[i],
			      timeout_of(entry, timeouts_ms[id]), now)) {
			flows->seen++;
			flows->seen_of[id]++;
		}
	}
	flows->cursor = end;
	if (end < flows_capacity(flows))
		return;

	uint32_t *spare = flows->used_of;

	flows->used_of = flows->seen_of;
	flows->seen_of = memset(spare, 0, BACKEND_IDS * sizeof(*spare));
	flows->used = flows->seen;
	flows->cursor = flows->seen = 0;
	flows->sweeps++;
}

void flows_skip_sweep(struct flows *flows)
{
	flows->sweeps++;
}
