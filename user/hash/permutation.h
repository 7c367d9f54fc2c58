/* A member's permutation of a table's slots, which both kinds of Maglev follow. */
#pragma once

#include <string.h>
#include <xxhash.h>

#include "hash/internal.h"

/* A position in a permutation. Every slot before `at` is already taken. */
struct permutation {
	uint32_t at, skip, node;
};

static inline struct permutation permutation_start(const struct member *member, uint32_t size)
{
	uint64_t second_hash = XXH64(member->name, strlen(member->name), 1);

	return (struct permutation){ member->seed % size, second_hash % (size - 1) + 1,
				     member->node };
}

/* (a + b) % size, for a and b below size. If the sum is below size, the difference wraps round. */
static inline uint32_t add_mod(uint32_t a, uint32_t b, uint32_t size)
{
	return MIN(a + b, a + b - size);
}

/* A bitmap of the taken slots. It is small enough to stay in the cache, unlike the table. */
static inline uint32_t *taken_new(uint32_t size)
{
	return calloc(size / 32 + 1, sizeof(uint32_t));
}

static inline uint32_t is_taken(const uint32_t *taken, uint32_t slot)
{
	return taken[slot / 32] >> slot % 32 & 1;
}

static inline void set_taken(uint32_t *taken, uint32_t slot)
{
	taken[slot / 32] |= 1U << slot % 32;
}

static inline uint32_t table_lookup(const struct shunt_hash *hash, uint64_t digest)
{
	return hash->table[digest % hash->options.size];
}
