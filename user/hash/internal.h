/*
 * What the algorithms share. Internal names begin with shunt__, since a static link exposes them.
 * Users' data is placed by these mappings, so none may ever change: the tests pin them all.
 */
#pragma once

#include <stdbool.h>
#include <stdlib.h>
#include <sys/param.h>

#include "shunt/shunt.h"

#define NO_NODE UINT32_MAX
#define CIRCLES 4

/* A node of weight above 0. Only members get keys. */
struct member {
	const char *name;
	uint64_t seed; /* XXH64 of the name */
	uint32_t weight;
	uint32_t node; /* its index in the caller's list */
};

struct members {
	struct member *at; /* one allocation of `bytes`, with the names behind the members */
	size_t bytes;
	uint32_t count;
	uint32_t node_count; /* in the caller's list */
	uint32_t min_weight, max_weight;
	uint64_t total_weight;
};

/* Points of a ring, ascending: a position in the high bits, a member's index in the low ones. */
struct circle {
	uint64_t *points;
	uint32_t count;
	uint32_t scale; /* the largest scale of any member here; see ring.c */
};

struct shunt_hash {
	const struct algorithm *algorithm;
	struct shunt_options options; /* with the defaults filled in */
	struct members members;
	uint32_t *table; /* maglev, slots: the node of each slot */
	uint64_t *ends;	 /* modulo with unequal weights: where each member's range ends */
	struct circle circles[CIRCLES];
	size_t bytes; /* allocated for table, ends and circles */
};

/* Limits a choice to some of the nodes. It must allow at least one member. */
struct filter {
	bool (*allows)(const struct filter *filter, uint32_t node);
};

struct algorithm {
	const char *name;
	bool in_list_order; /* otherwise the members are sorted by name */
	/* Optional. Refuses nodes or options that this algorithm in particular cannot use. */
	int (*validate)(const struct shunt_node *nodes, size_t count,
			const struct shunt_options *options, struct shunt_error *error);
	/* Optional. Makes what lookup() needs; returns -1 if memory runs out. */
	int (*build)(struct shunt_hash *hash);
	/* Optional. Hashes a key. The default is XXH64. */
	uint64_t (*digest)(const void *key, size_t size);
	uint32_t (*lookup)(const struct shunt_hash *hash, uint64_t digest);
	/*
	 * Optional. The best allowed node by the algorithm's own order of preference, or NO_NODE.
	 */
	uint32_t (*choose)(const struct shunt_hash *hash, uint64_t digest,
			   const struct filter *filter);
	/* Optional, and in place of build(): the algorithm is a table of options.size slots. */
	int (*fill)(const struct members *members, uint32_t size, uint32_t *slots);
	/*
	 * Optional. For shunt_fill_table(): the digest to look up for a slot. The default is the
	 * slot's number.
	 */
	uint64_t (*slot_digest)(const struct shunt_hash *hash, uint32_t slot);
};

extern const struct algorithm shunt__maglev, shunt__lockstep, shunt__ring, shunt__ketama,
	shunt__rendezvous, shunt__jump, shunt__slots, shunt__modulo;

/* Both return -1. */
int shunt__fail(struct shunt_error *error, const char *format, ...)
	__attribute__((format(printf, 2, 3)));
int shunt__no_memory(struct shunt_error *error);

int shunt__validate_nodes(const struct shunt_node *nodes, size_t count, struct shunt_error *error);
int shunt__validate_size(uint32_t size, size_t count, struct shunt_error *error);

/* The caller frees members->at, even after a failure. */
int shunt__members_init(struct members *members, const struct shunt_node *nodes, size_t count,
			bool in_list_order, struct shunt_error *error);
/*
 * Splits `total` among the members by weight, each share rounded down or up. The caller frees the
 * result. `current_counts` may be NULL; members that already have more than their share are rounded
 * up first, so that less moves.
 */
uint32_t *shunt__quotas(const struct members *members, uint32_t total,
			const uint32_t *current_counts);

/* The key's best node among those that the filter allows, for any algorithm. */
uint32_t shunt__choose(const struct shunt_hash *hash, uint64_t digest, const struct filter *filter);

/* Replaces hash->table with the balanced one that is nearest to old's. */
int shunt__slots_rebalance(struct shunt_hash *hash, const struct shunt_hash *old);

static inline bool weights_are_equal(const struct members *members)
{
	return members->min_weight == members->max_weight;
}

static inline bool allows(const struct filter *filter, uint32_t node)
{
	return !filter || filter->allows(filter, node);
}

/* Output number `index` of the SplitMix64 generator (Steele, Lea and Flood, 2014). */
static inline uint64_t split_mix(uint64_t seed, uint64_t index)
{
	uint64_t bits = seed + (index + 1) * 0x9e3779b97f4a7c15;

	bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
	bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
	return bits ^ bits >> 31;
}

/* The index of the first value that is at least `least`, or count. The search is branch-free. */
static inline uint32_t lower_bound(const uint64_t *values, uint32_t count, uint64_t least)
{
	uint32_t first = 0;

	for (; count > 1; count -= count / 2)
		first += -(uint32_t)(values[first + count / 2 - 1] < least) & count / 2;
	return first + (count && values[first] < least);
}
