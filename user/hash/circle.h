/* The sorted circle of points that ring.c and ketama.c both use. */
#pragma once

#include "hash/internal.h"

#define MEMBER_BITS 20
#define MEMBER_MASK ((UINT64_C(1) << MEMBER_BITS) - 1)

_Static_assert(SHUNT_MAX_NODES <= MEMBER_MASK, "a point must hold any member's index");

/* Members are in order of name, so of two points at one position the lower name comes first. */
static inline uint64_t make_point(uint64_t position, uint32_t member)
{
	return (position & ~MEMBER_MASK) | member;
}

/* Sorts points that are spread evenly, in linear time. Returns -1 if memory runs out. */
int shunt__circle_sort(struct circle *circle);

/* The index of the first point at or clockwise of a position. */
static inline uint32_t circle_find(const struct circle *circle, uint64_t position)
{
	uint32_t at = lower_bound(circle->points, circle->count, make_point(position, 0));

	return at < circle->count ? at : 0;
}

static inline uint32_t circle_next(const struct circle *circle, uint32_t at)
{
	return at + 1 < circle->count ? at + 1 : 0;
}

/* One of options.size equally spaced positions. */
static inline uint64_t slot_position(const struct shunt_hash *hash, uint32_t slot)
{
	return UINT64_MAX / hash->options.size * slot;
}
