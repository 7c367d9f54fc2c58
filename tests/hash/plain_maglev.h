/*
 * The Maglev paper's pseudocode, written plainly: the tests' oracle and the benchmark's baseline.
 */
#pragma once

#include <string.h>
#include <xxhash.h>

#include "shunt/shunt.h"
#include "util/base.h"

#include <stdlib.h>

/* The nodes are sorted by name. Weights are as in Envoy. */
static inline void plain_maglev(const struct shunt_node *nodes, uint32_t count, uint32_t size,
				uint32_t *entry)
{
	struct {
		uint64_t offset, skip, next, target;
	} *state = xcalloc(count, sizeof(*state));
	uint32_t largest = 0, filled = 0;

	for (uint32_t i = 0; i < count; i++) {
		state[i].offset = XXH64(nodes[i].name, strlen(nodes[i].name), 0) % size;
		state[i].skip = XXH64(nodes[i].name, strlen(nodes[i].name), 1) % (size - 1) + 1;
		largest = MAX(largest, nodes[i].weight);
	}
	memset(entry, 0xff, size * sizeof(*entry));
	for (uint64_t round = 1; filled < size; round++) {
		for (uint32_t i = 0; i < count && filled < size; i++) {
			uint64_t slot;

			if (!nodes[i].weight || round * nodes[i].weight < state[i].target)
				continue;
			state[i].target += largest;
			do
				slot = (state[i].offset + state[i].next++ * state[i].skip) % size;
			while (entry[slot] != UINT32_MAX);
			entry[slot] = i;
			filled++;
		}
	}
	free(state);
}
