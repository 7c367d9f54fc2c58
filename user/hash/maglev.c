/* Maglev (Eisenbud et al., NSDI 2016), with Envoy's hashes and weighting. */
#include <string.h>
#include <xxhash.h>

#include "hash/internal.h"

struct walk {
	uint32_t at, skip;
	uint64_t target;
};

int shunt__maglev_fill(const struct members *members, uint32_t size, uint32_t *slots)
{
	struct walk *walks = calloc(members->count, sizeof(*walks));
	uint32_t left = size;

	if (!walks)
		return -1;
	for (uint32_t i = 0; i < members->count; i++) {
		const char *name = members->at[i].name;

		walks[i].at = XXH64(name, strlen(name), 0) % size;
		walks[i].skip = XXH64(name, strlen(name), 1) % (size - 1) + 1;
	}
	memset(slots, 0xff, size * sizeof(*slots));
	for (uint64_t round = 1; left; round++) {
		for (uint32_t i = 0; i < members->count && left; i++) {
			struct walk *walk = &walks[i];

			if (round * members->at[i].weight < walk->target)
				continue;
			walk->target += members->max_weight;
			while (slots[walk->at] != NO_MEMBER)
				walk->at = (walk->at + walk->skip) % size;
			slots[walk->at] = members->at[i].node;
			left--;
		}
	}
	free(walks);
	return 0;
}
