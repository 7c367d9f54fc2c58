/*
 * Maglev's permutations, followed in lockstep: in each round a member tries only its next slot, and
 * it stops at its quota. A slot goes to the member that reaches it first. A collision does not
 * shift the other members' turns, so fewer slots move when the nodes change.
 */
#include "hash/permutation.h"

struct filler {
	struct permutation permutation;
	uint32_t quota;
};

/* Returns the number of members that are still below their quota. */
static uint32_t run_round(struct filler *fillers, uint32_t count, uint32_t *taken, uint32_t size,
			  uint32_t *slots)
{
	uint32_t kept = 0;

	for (uint32_t i = 0; i < count; i++) {
		struct filler filler = fillers[i];
		uint32_t slot = filler.permutation.at;

		if (!is_taken(taken, slot)) {
			set_taken(taken, slot);
			slots[slot] = filler.permutation.node;
			if (!--filler.quota)
				continue;
		}
		filler.permutation.at = add_mod(slot, filler.permutation.skip, size);
		fillers[kept++] = filler;
	}
	return kept;
}

static int lockstep_fill(const struct members *members, uint32_t size, uint32_t *slots)
{
	struct filler *fillers = calloc(members->count, sizeof(*fillers));
	uint32_t *quotas = shunt__quotas(members, size, NULL);
	uint32_t *taken = taken_new(size);
	uint32_t count = 0;
	int status = fillers && quotas && taken ? 0 : -1;

	for (uint32_t i = 0; !status && i < members->count; i++)
		if (quotas[i])
			fillers[count++] =
				(struct filler){ permutation_start(&members->at[i], size),
						 quotas[i] };
	while (count)
		count = run_round(fillers, count, taken, size, slots);
	free(taken);
	free(quotas);
	free(fillers);
	return status;
}

const struct algorithm shunt__lockstep = {
	.name = "maglev-lockstep",
	.lookup = table_lookup,
	.fill = lockstep_fill,
};
