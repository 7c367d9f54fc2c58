/* Maglev (Eisenbud et al., NSDI 2016), with Envoy's hashes and weighting. */
#include "hash/walk.h"

static int maglev_fill(const struct members *members, uint32_t size, uint32_t *slots)
{
	struct {
		struct walk walk;
		uint64_t target;
	} *all = calloc(members->count, sizeof(*all));
	uint32_t left = size;

	if (!all)
		return -1;
	for (uint32_t i = 0; i < members->count; i++)
		all[i].walk = walk_start(&members->at[i], size);
	memset(slots, 0xff, size * sizeof(*slots));
	for (uint64_t round = 1; left; round++) {
		for (uint32_t i = 0; i < members->count && left; i++) {
			struct walk *walk = &all[i].walk;

			if (round * members->at[i].weight < all[i].target)
				continue;
			all[i].target += members->max_weight;
			while (slots[walk->at] != NO_NODE)
				walk->at = add_mod(walk->at, walk->skip, size);
			slots[walk->at] = walk->node;
			left--;
		}
	}
	free(all);
	return 0;
}

const struct algorithm shunt__maglev = {
	.name = "maglev",
	.lookup = table_lookup,
	.fill = maglev_fill,
};
