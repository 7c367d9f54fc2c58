/*
 * The ring (Karger et al., 1997): a key goes to the first point clockwise, and a node has vnodes
 * points for each unit of its weight.
 *
 * That would be ten million points for one node of weight 65535. So weight beyond FULL_WEIGHT
 * raises the node's scale, and adds no points: a key goes to the point with the least distance /
 * scale. That score depends on the one node alone, so keys move only to or from a node that
 * changed. Dividing all the weights by a common factor would lose this property.
 */
#include "hash/circle.h"

#define FULL_WEIGHT 16U
#define MAX_POINTS 50000000U

static uint32_t points_of(uint32_t weight, const struct shunt_options *options)
{
	return MIN(weight, FULL_WEIGHT) * options->vnodes;
}

static uint32_t scale_of(const struct member *member)
{
	return MAX(member->weight, FULL_WEIGHT);
}

/*
 * A search must go on while a point with the circle's largest scale could still win. To keep it
 * short, only scales within a factor of 16 share a circle.
 */
static struct circle *circle_of(struct shunt_hash *hash, const struct member *member)
{
	return &hash->circles[(member->weight > 16) + (member->weight > 256) +
			      (member->weight > 4096)];
}

static int ring_validate(const struct shunt_node *nodes, size_t count,
			 const struct shunt_options *options, struct shunt_error *error)
{
	uint64_t points = 0;

	if (options->vnodes > SHUNT_MAX_VNODES)
		return shunt__fail(error, "%u vnodes are too many; the most is %u", options->vnodes,
				   SHUNT_MAX_VNODES);
	for (size_t i = 0; i < count; i++)
		points += points_of(nodes[i].weight, options);
	if (points > MAX_POINTS)
		return shunt__fail(error,
				   "the ring would have %llu points, and the most is %u; "
				   "use fewer vnodes or smaller weights",
				   (unsigned long long)points, MAX_POINTS);
	return 0;
}

static int build_circle(struct shunt_hash *hash, struct circle *circle)
{
	uint64_t *next = malloc(circle->count * sizeof(*next));

	if (!next)
		return -1;
	circle->points = next;
	hash->bytes += circle->count * sizeof(*next);
	for (uint32_t i = 0; i < hash->members.count; i++) {
		const struct member *member = &hash->members.at[i];

		if (circle_of(hash, member) != circle)
			continue;
		for (uint32_t n = points_of(member->weight, &hash->options); n--;)
			*next++ = make_point(split_mix(member->seed, n), i);
	}
	return shunt__circle_sort(circle);
}

static int ring_build(struct shunt_hash *hash)
{
	for (uint32_t i = 0; i < hash->members.count; i++) {
		const struct member *member = &hash->members.at[i];
		struct circle *circle = circle_of(hash, member);

		circle->count += points_of(member->weight, &hash->options);
		circle->scale = MAX(circle->scale, scale_of(member));
	}
	for (int i = 0; i < CIRCLES; i++)
		if (hash->circles[i].count && build_circle(hash, &hash->circles[i]))
			return -1;
	return 0;
}

/* A distance has 44 bits and a scale 16, so distance / scale compares exactly by cross products. */
struct candidate {
	uint64_t distance, scale;
	const struct member *member;
};

static void search(const struct shunt_hash *hash, const struct circle *circle, uint64_t digest,
		   const struct filter *filter, struct candidate *best)
{
	uint32_t at = circle_find(circle, digest);

	for (uint32_t left = circle->count; left--; at = circle_next(circle, at)) {
		uint64_t point = circle->points[at];
		uint64_t distance = (point - make_point(digest, 0)) >> MEMBER_BITS;
		const struct member *member = &hash->members.at[point & MEMBER_MASK];
		uint64_t point_side = distance * best->scale;

		if (point_side > best->distance * circle->scale)
			return;

		uint64_t best_side = best->distance * scale_of(member);

		if ((point_side < best_side ||
		     (point_side == best_side && member < best->member)) &&
		    allows(filter, member->node))
			*best = (struct candidate){ distance, scale_of(member), member };
	}
}

static uint32_t ring_choose(const struct shunt_hash *hash, uint64_t digest,
			    const struct filter *filter)
{
	/* Infinitely far, so that any point beats it. */
	struct candidate best = { .distance = 1, .scale = 0, .member = hash->members.at };

	for (int i = 0; i < CIRCLES; i++)
		if (hash->circles[i].count)
			search(hash, &hash->circles[i], digest, filter, &best);
	return best.member->node;
}

static uint32_t ring_lookup(const struct shunt_hash *hash, uint64_t digest)
{
	return ring_choose(hash, digest, NULL);
}

const struct algorithm shunt__ring = {
	.name = "ring",
	.validate = ring_validate,
	.build = ring_build,
	.lookup = ring_lookup,
	.choose = ring_choose,
	.slot_digest = slot_position,
};
