/* The digest modulo the number of nodes, or modulo their total weight if the weights differ. */
#include "hash/internal.h"

static int modulo_build(struct shunt_hash *hash)
{
	const struct members *members = &hash->members;
	uint64_t end = 0;

	if (weights_are_equal(members))
		return 0;
	hash->bytes = members->count * sizeof(*hash->ends);
	hash->ends = malloc(hash->bytes);
	if (!hash->ends)
		return -1;
	for (uint32_t i = 0; i < members->count; i++) {
		end += members->at[i].weight;
		hash->ends[i] = end;
	}
	return 0;
}

static uint32_t modulo_lookup(const struct shunt_hash *hash, uint64_t digest)
{
	const struct members *members = &hash->members;
	uint32_t at = hash->ends ? lower_bound(hash->ends, members->count,
					       digest % members->total_weight + 1)
				 : digest % members->count;

	return members->at[at].node;
}

/* The total weight may exceed the table's size, and then slot numbers would miss the last nodes. */
static uint64_t modulo_slot_digest(const struct shunt_hash *hash, uint32_t slot)
{
	return hash->ends ? split_mix(0, slot) : slot;
}

const struct algorithm shunt__modulo = {
	.name = "modulo",
	.in_list_order = true,
	.build = modulo_build,
	.lookup = modulo_lookup,
	.slot_digest = modulo_slot_digest,
};
