/*
 * Maglev's permutations, walked in lockstep: in each round a member tries just its next slot, and
 * it stops at its quota. A slot goes to whoever ranks it highest among the members still walking,
 * so one member's luck does not shift the others' turns, and fewer slots move on a change.
 */
#include "hash/walk.h"

struct walker {
	struct walk walk;
	uint32_t quota;
};

/* Returns the number of walkers that go on. */
static uint32_t run_round(struct walker *walkers, uint32_t count, uint32_t *taken, uint32_t size,
			  uint32_t *slots)
{
	uint32_t kept = 0;

	for (uint32_t i = 0; i < count; i++) {
		struct walker walker = walkers[i];
		uint32_t slot = walker.walk.at;

		if (!is_taken(taken, slot)) {
			set_taken(taken, slot);
			slots[slot] = walker.walk.node;
			if (!--walker.quota)
				continue;
		}
		walker.walk.at = add_mod(slot, walker.walk.skip, size);
		walkers[kept++] = walker;
	}
	return kept;
}

static int lockstep_fill(const struct members *members, uint32_t size, uint32_t *slots)
{
	struct walker *walkers = calloc(members->count, sizeof(*walkers));
	uint32_t *quotas = shunt__quotas(members, size, NULL);
	uint32_t *taken = taken_new(size);
	uint32_t count = 0;
	int status = walkers && quotas && taken ? 0 : -1;

	for (uint32_t i = 0; !status && i < members->count; i++)
		if (quotas[i])
			walkers[count++] =
				(struct walker){ walk_start(&members->at[i], size), quotas[i] };
	while (count)
		count = run_round(walkers, count, taken, size, slots);
	free(taken);
	free(quotas);
	free(walkers);
	return status;
}

const struct algorithm shunt__lockstep = {
	.name = "maglev-lockstep",
	.lookup = table_lookup,
	.fill = lockstep_fill,
};
