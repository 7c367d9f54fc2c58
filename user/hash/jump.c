/* Jump consistent hash (Lamping and Veach, 2014). */
#include "hash/internal.h"

static int jump_validate(const struct shunt_node *nodes, size_t count,
			 const struct shunt_options *options, struct shunt_error *error)
{
	(void)options;
	for (size_t i = 0; i < count; i++)
		if (nodes[i].weight > 1)
			return shunt__fail(error,
					   "jump takes no weights, and '%.100s' has weight %u; "
					   "remove it, or use maglev or rendezvous",
					   nodes[i].name, nodes[i].weight);
	return 0;
}

/* The paper computes this with doubles. IEEE 754 makes the result the same on every machine. */
static uint32_t jump_lookup(const struct shunt_hash *hash, uint64_t digest)
{
	int64_t bucket = 0;

	for (;;) {
		digest = digest * 2862933555777941757 + 1;

		double stretch = 0x1p31 / (double)(int64_t)((digest >> 33) + 1);
		int64_t next = (int64_t)((double)(bucket + 1) * stretch);

		if (next >= hash->members.count)
			return hash->members.at[bucket].node;
		bucket = next;
	}
}

const struct algorithm shunt__jump = {
	.name = "jump",
	.in_list_order = true,
	.validate = jump_validate,
	.lookup = jump_lookup,
};
