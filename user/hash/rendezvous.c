/*
 * Highest random weight (Thaler and Ravishankar, 1998), weighted as a race: for each key a node
 * draws x in [0, 1) and finishes at -ln(1 - x) / weight. Those times are exponential, so a node
 * wins in proportion to its weight. Fractions have 32 bits, as libm's log() varies by machine.
 */
#include "hash/internal.h"

#define ONE (UINT64_C(1) << 32)
#define LN_2 UINT64_C(2977044472)

/* One multiplication mixes enough, since both inputs are hashes already. */
static uint32_t draw(uint64_t key, uint64_t seed)
{
	__uint128_t product = (__uint128_t)(key ^ seed) * ((key << 32 | key >> 32) + seed);

	return (uint32_t)(product >> 64 ^ product >> 32);
}

/* -ln(1 - x), to within 2e-7, and like the true value never below x. */
static uint64_t race_time(uint32_t x)
{
	/* 1 - x = m / 2^halvings with m in (1/2, 1], and -ln m = 2 atanh((1 - m) / (1 + m)). */
	int halvings = __builtin_clzll((uint64_t)~x << 32 | ONE >> 1);
	uint64_t m = (ONE - x) << halvings;
	uint64_t z = ((ONE - m) << 32) / (ONE + m);
	uint64_t square = z * z >> 32, series = ONE / 11;

	series = ONE / 9 + (series * square >> 32);
	series = ONE / 7 + (series * square >> 32);
	series = ONE / 5 + (series * square >> 32);
	series = ONE / 3 + (series * square >> 32);
	series = ONE + (series * square >> 32);
	return MAX(halvings * LN_2 + (series * z >> 31), x);
}

static uint32_t rendezvous_choose(const struct shunt_hash *hash, uint64_t digest,
				  const struct filter *filter)
{
	const struct member *member = hash->members.at, *end = member + hash->members.count;
	uint64_t key = split_mix(digest, 0), best_time = 1, best_weight = 0, cutoff = ONE;
	uint32_t best = NO_NODE;

	for (; member < end; member++) {
		uint64_t x = draw(key, member->seed);

		/* All but about ln N of N nodes are ruled out by x alone, with no logarithm. */
		if (__builtin_expect(x >= cutoff, 1))
			continue;

		uint64_t to_beat = best_time * member->weight;

		if (x * best_weight >= to_beat || !allows(filter, member->node))
			continue;

		uint64_t time = race_time(x);

		if (time * best_weight < to_beat) {
			best = member->node;
			best_time = time;
			best_weight = member->weight;
			cutoff = time * hash->members.max_weight / best_weight + 1;
		}
	}
	return best;
}

static uint32_t rendezvous_lookup(const struct shunt_hash *hash, uint64_t digest)
{
	return rendezvous_choose(hash, digest, NULL);
}

const struct algorithm shunt__rendezvous = {
	.name = "rendezvous",
	.lookup = rendezvous_lookup,
	.choose = rendezvous_choose,
};
