/* A key's order of preference among the nodes, which replicas and bounded loads both follow. */
#include "hash/internal.h"

#define REHASHES 16
#define SEEN_BITS 4096

/*
 * For an algorithm with no choose(): looks up further digests, derived from the key's, until one
 * gives an allowed node.
 */
static uint32_t rehash(const struct shunt_hash *hash, uint64_t digest, const struct filter *filter)
{
	for (int i = 0; i < REHASHES; i++) {
		uint32_t node = hash->algorithm->lookup(hash, i ? split_mix(digest, i) : digest);

		if (allows(filter, node))
			return node;
	}
	return NO_NODE;
}

uint32_t shunt__choose(const struct shunt_hash *hash, uint64_t digest, const struct filter *filter)
{
	uint32_t node = (hash->algorithm->choose ?: rehash)(hash, digest, filter);

	/*
	 * Rendezvous ranks every member, even one whose weight is too low to own a slot or a point.
	 */
	return node != NO_NODE ? node : shunt__rendezvous.choose(hash, digest, filter);
}

struct unchosen {
	struct filter filter;
	const uint32_t *chosen;
	size_t count;
	bool exact; /* no two nodes share a bit of seen */
	uint64_t seen[SEEN_BITS / 64];
};

static bool is_unchosen(const struct filter *filter, uint32_t node)
{
	const struct unchosen *unchosen = (const struct unchosen *)filter;

	if (!(unchosen->seen[node % SEEN_BITS / 64] >> node % 64 & 1))
		return true;
	if (unchosen->exact)
		return false;
	for (size_t i = 0; i < unchosen->count; i++)
		if (unchosen->chosen[i] == node)
			return false;
	return true;
}

int shunt_replicas(const struct shunt_hash *hash, uint64_t digest, uint32_t *nodes, size_t count,
		   struct shunt_error *error)
{
	struct unchosen unchosen = { .filter = { is_unchosen },
				     .chosen = nodes,
				     .exact = hash->members.node_count <= SEEN_BITS };

	if (count > hash->members.count)
		return shunt__fail(error,
				   "%zu replicas need %zu nodes of weight above 0, and the list "
				   "has %u; ask for fewer, or add nodes",
				   count, count, hash->members.count);
	while (unchosen.count < count) {
		uint32_t node = shunt__choose(hash, digest, &unchosen.filter);

		nodes[unchosen.count++] = node;
		unchosen.seen[node % SEEN_BITS / 64] |= UINT64_C(1) << node % 64;
	}
	return 0;
}
