#include "dataplane/buckets.h"

/* Where the flow has an entry already, that stays, and is open if either of the two is. */
static bool add_to_bucket(struct bucket *bucket, __u64 entry, struct additions *added)
{
	for (int way = 0; way < BUCKET_WAYS; way++) {
		__u64 found = __atomic_load_n(&bucket->entries[way], __ATOMIC_RELAXED);

		if (!found || !entry_same_flow(found, entry))
			continue;
		if ((entry & ENTRY_STATE) == ENTRY_OPEN)
			entry_replace(&bucket->entries[way], found,
				      (found & ~ENTRY_STATE) | ENTRY_OPEN | ENTRY_TOUCHED);
		return true;
	}
	for (int way = 0; way < BUCKET_WAYS; way++) {
		if (!entry_replace(&bucket->entries[way], 0, entry))
			continue;
		if (added) {
			added->all = array_grow(added->all, added->count, sizeof(*added->all));
			added->all[added->count++] =
				(struct addition){ &bucket->entries[way], entry };
		}
		return true;
	}
	return false;
}

/*
 * A table of under 2^KEY_BITS_OMITTED buckets does not know all the top bits of its keys. Its
 * entries go to each place that they could belong in, and the copies that no packet finds expire.
 * Only the first copy stays counted.
 */
bool buckets_add(const struct array *table, uint32_t bits, uint32_t bucket, __u64 entry,
		 struct additions *added)
{
	uint64_t first = (uint64_t)bucket << KEY_BITS_OMITTED >> bits;
	uint64_t copies = MAX(1U << KEY_BITS_OMITTED >> bits, 1);

	for (uint64_t top = first; top < first + copies; top++, entry &= ~ENTRY_COUNTED) {
		__u64 key = top << (64 - KEY_BITS_OMITTED) | entry >> KEY_BITS_OMITTED;

		if (!add_to_bucket((struct bucket *)table->memory +
					   bucket_of(key, __builtin_ctz(table->count)),
				   entry | ENTRY_TOUCHED, added))
			return false;
	}
	return true;
}
