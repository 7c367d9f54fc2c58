/* Putting entries into a flow table that packets may be using. */
#pragma once

#include "dataplane/internal.h"

static inline bool entry_replace(__u64 *place, __u64 old, __u64 next)
{
	return __atomic_compare_exchange_n(place, &old, next, false, __ATOMIC_SEQ_CST,
					   __ATOMIC_SEQ_CST);
}

/* The places that have been filled, and with what. */
struct additions {
	struct addition {
		__u64 *place, entry;
	} * all;
	size_t count;
};

/*
 * Adds an entry that stood in a bucket of a table with 2^bits of them, and notes it in `added`
 * unless that is NULL. False: there is no room.
 */
bool buckets_add(const struct array *table, uint32_t bits, uint32_t bucket, __u64 entry,
		 struct additions *added);
