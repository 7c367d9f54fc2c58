/* What libshunt's unit tests share. */
#pragma once

#include <math.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "fleet.h"

#define for_each_algorithm(algorithm) \
	for (enum shunt_algorithm algorithm = 0; (algorithm) < SHUNT_ALGORITHM_COUNT; (algorithm)++)

#define assert_says(text, part)                                  \
	do {                                                     \
		if (!strstr(text, part))                         \
			fail_msg("'%s' lacks '%s'", text, part); \
	} while (0)

#define assert_near(value, expected, margin)                                        \
	do {                                                                        \
		if (!(fabs((double)(value) - (expected)) <= (margin)))              \
			fail_msg("%s is %g, not %g +- %g", #value, (double)(value), \
				 (double)(expected), (double)(margin));             \
	} while (0)

static inline struct shunt_hash *hash_of(const struct shunt_node *nodes, uint32_t count,
					 struct shunt_options options)
{
	struct shunt_error error;
	struct shunt_hash *hash = shunt_new(nodes, count, &options, &error);

	if (!hash)
		fail_msg("%s", error.message);
	return hash;
}

/* The caller frees it. */
static inline uint32_t *table_of(const struct shunt_node *nodes, uint32_t count,
				 enum shunt_algorithm algorithm, uint32_t size)
{
	const struct shunt_options options = { .algorithm = algorithm, .size = size };
	uint32_t *slots = xcalloc(size, sizeof(*slots));
	struct shunt_error error;

	if (shunt_fill_table(nodes, count, &options, slots, &error))
		fail_msg("%s", error.message);
	return slots;
}

/* How many slots each node has. The caller frees it. */
static inline uint32_t *tally(const uint32_t *slots, uint32_t size, uint32_t count)
{
	uint32_t *counts = xcalloc(count, sizeof(*counts));

	for (uint32_t i = 0; i < size; i++) {
		assert_true(slots[i] < count);
		counts[slots[i]]++;
	}
	return counts;
}

static inline double share_of(const struct shunt_node *nodes, uint32_t count, uint32_t node)
{
	double total = 0;

	for (uint32_t i = 0; i < count; i++)
		total += nodes[i].weight;
	return nodes[node].weight / total;
}

static inline uint64_t digest_of(const struct shunt_hash *hash, uint32_t number)
{
	char key[16];

	return shunt_digest(hash, key, snprintf(key, sizeof(key), "key-%u", number));
}
