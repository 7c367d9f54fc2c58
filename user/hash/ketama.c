/* The ring of memcached's clients, with the weighting of libmemcached. */
#include <endian.h>
#include <md5.h>
#include <stdio.h>
#include <string.h>

#include "hash/circle.h"

#define POINTS_PER_NODE 160
#define POINTS_PER_MD5 4

/*
 * libmemcached works this out in single precision, which gives 39 and not 40 for some counts of
 * equal nodes, and to agree with it we must round alike. IEEE 754 fixes the result of each step,
 * and there is no addition that a compiler could fuse with a product.
 */
static uint32_t md5s_of(const struct members *members, uint32_t member)
{
	float share = (float)members->at[member].weight / (float)members->total_weight;
	float points = share * POINTS_PER_NODE;
	float md5s = points / POINTS_PER_MD5 * (float)members->count;

	return (uint32_t)md5s;
}

static void md5_words(const void *text, size_t size, const char *suffix,
		      uint32_t words[POINTS_PER_MD5])
{
	MD5_CTX context;

	MD5Init(&context);
	if (size)
		MD5Update(&context, text, size);
	MD5Update(&context, (const uint8_t *)suffix, strlen(suffix));
	MD5Final((uint8_t *)words, &context);
	for (int i = 0; i < POINTS_PER_MD5; i++)
		words[i] = le32toh(words[i]);
}

static uint64_t *add_points(uint64_t *next, const struct members *members, uint32_t member)
{
	const char *name = members->at[member].name;

	for (uint32_t n = md5s_of(members, member); n--;) {
		uint32_t words[POINTS_PER_MD5];
		char suffix[16];

		snprintf(suffix, sizeof(suffix), "-%u", n);
		md5_words(name, strlen(name), suffix, words);
		for (int i = 0; i < POINTS_PER_MD5; i++)
			*next++ = make_point((uint64_t)words[i] << 32, member);
	}
	return next;
}

static int ketama_build(struct shunt_hash *hash)
{
	struct circle *circle = hash->circles;

	for (uint32_t i = 0; i < hash->members.count; i++)
		circle->count += md5s_of(&hash->members, i) * POINTS_PER_MD5;
	hash->bytes = circle->count * sizeof(*circle->points);
	circle->points = malloc(hash->bytes);

	uint64_t *next = circle->points;

	if (!next)
		return -1;
	for (uint32_t i = 0; i < hash->members.count; i++)
		next = add_points(next, &hash->members, i);
	return shunt__circle_sort(circle);
}

static uint64_t ketama_digest(const void *key, size_t size)
{
	uint32_t words[POINTS_PER_MD5];

	md5_words(key, size, "", words);
	return words[0];
}

static uint32_t ketama_choose(const struct shunt_hash *hash, uint64_t digest,
			      const struct filter *filter)
{
	const struct circle *circle = hash->circles;
	uint32_t at = circle_find(circle, digest << 32);

	for (uint32_t left = circle->count; left--; at = circle_next(circle, at)) {
		uint32_t node = hash->members.at[circle->points[at] & MEMBER_MASK].node;

		if (allows(filter, node))
			return node;
	}
	return NO_NODE;
}

static uint32_t ketama_lookup(const struct shunt_hash *hash, uint64_t digest)
{
	return ketama_choose(hash, digest, NULL);
}

static uint64_t ketama_slot_digest(const struct shunt_hash *hash, uint32_t slot)
{
	return slot_position(hash, slot) >> 32;
}

const struct algorithm shunt__ketama = {
	.name = "ketama",
	.build = ketama_build,
	.digest = ketama_digest,
	.lookup = ketama_lookup,
	.choose = ketama_choose,
	.slot_digest = ketama_slot_digest,
};
