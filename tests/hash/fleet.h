/* Seeded lists of nodes, for tests and benchmarks. */
#pragma once

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "shunt/shunt.h"
#include "util/base.h"

#define FLEET_NAME_SIZE 24

/* From 0 to below limit. Knuth's MMIX generator, so that it shares nothing with the library. */
static inline uint32_t random_below(uint64_t *state, uint32_t limit)
{
	*state = *state * 6364136223846793005 + 1442695040888963407;
	return (*state >> 32) * limit >> 32;
}

/* Nodes of weight 1, named as backends are; each seed gives other names. The caller frees it. */
static inline struct shunt_node *fleet_new(uint32_t count, uint16_t seed)
{
	struct shunt_node *nodes = xcalloc(count, sizeof(*nodes) + FLEET_NAME_SIZE);
	char *name = (char *)(nodes + count);

	for (uint32_t i = 0; i < count; i++, name += FLEET_NAME_SIZE) {
		snprintf(name, FLEET_NAME_SIZE, "2001:db8:%x::%x", seed, (uint16_t)(i + 1));
		nodes[i] = (struct shunt_node){ name, 1 };
	}
	return nodes;
}

static inline void fleet_weigh(struct shunt_node *nodes, uint32_t count, uint32_t most,
			       uint64_t *state)
{
	for (uint32_t i = 0; i < count; i++)
		nodes[i].weight = 1 + random_below(state, most);
}

static inline void fleet_shuffle(struct shunt_node *nodes, uint32_t count, uint64_t *state)
{
	for (; count > 1; count--) {
		uint32_t other = random_below(state, count);
		struct shunt_node last = nodes[count - 1];

		nodes[count - 1] = nodes[other];
		nodes[other] = last;
	}
}

static inline int compare_node_names(const void *a, const void *b)
{
	return strcmp(((const struct shunt_node *)a)->name, ((const struct shunt_node *)b)->name);
}

static inline void fleet_sort(struct shunt_node *nodes, uint32_t count)
{
	qsort(nodes, count, sizeof(*nodes), compare_node_names);
}
