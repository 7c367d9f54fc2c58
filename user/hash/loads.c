/* Consistent hashing with bounded loads (Mirrokni, Thorup and Zadimoghaddam, 2018). */
#include <pthread.h>

#include "hash/internal.h"

#define MILLION 1000000

struct shunt_loads {
	struct filter filter;
	const struct shunt_hash *hash;
	pthread_mutex_t lock;
	uint64_t millionths; /* the factor: as a double, 1.1 x 10 would round up to a bound of 12 */
	uint64_t live;
	struct {
		uint64_t keys, weight;
	} nodes[];
};

/*
 * keys + 1 <= ceil(x) exactly when keys < x. The bounds add up to at least `live`, which counts the
 * key being placed, so some node has room.
 */
static bool has_room(const struct filter *filter, uint32_t node)
{
	const struct shunt_loads *loads = (const struct shunt_loads *)filter;

	return (__uint128_t)loads->nodes[node].keys * loads->hash->members.total_weight * MILLION <
	       (__uint128_t)loads->live * loads->nodes[node].weight * loads->millionths;
}

struct shunt_loads *shunt_loads_new(const struct shunt_hash *hash, double factor,
				    struct shunt_error *error)
{
	const struct members *members = &hash->members;
	struct shunt_loads *loads;

	if (!(factor >= 1 && factor <= MILLION)) {
		shunt__fail(error, "the load factor is %g; it must be from 1 to %d, such as 1.25",
			    factor, MILLION);
		return NULL;
	}
	loads = calloc(1, sizeof(*loads) + members->node_count * sizeof(loads->nodes[0]));
	if (!loads) {
		shunt__no_memory(error);
		return NULL;
	}
	loads->filter.allows = has_room;
	loads->hash = hash;
	loads->millionths = ((uint64_t)(factor * (2 * MILLION)) + 1) / 2;
	pthread_mutex_init(&loads->lock, NULL);
	for (uint32_t i = 0; i < members->count; i++)
		loads->nodes[members->at[i].node].weight = members->at[i].weight;
	return loads;
}

void shunt_loads_free(struct shunt_loads *loads)
{
	if (loads)
		pthread_mutex_destroy(&loads->lock);
	free(loads);
}

uint32_t shunt_acquire(struct shunt_loads *loads, uint64_t digest)
{
	pthread_mutex_lock(&loads->lock);
	loads->live++;

	uint32_t node = shunt__choose(loads->hash, digest, &loads->filter);

	loads->nodes[node].keys++;
	pthread_mutex_unlock(&loads->lock);
	return node;
}

static uint64_t keys_on(const struct shunt_loads *loads, uint32_t node)
{
	return node < loads->hash->members.node_count ? loads->nodes[node].keys : 0;
}

int shunt_release(struct shunt_loads *loads, uint32_t node)
{
	pthread_mutex_lock(&loads->lock);

	bool holds_any = keys_on(loads, node);

	if (holds_any) {
		loads->nodes[node].keys--;
		loads->live--;
	}
	pthread_mutex_unlock(&loads->lock);
	return holds_any ? 0 : -1;
}

uint64_t shunt_load(struct shunt_loads *loads, uint32_t node)
{
	pthread_mutex_lock(&loads->lock);

	uint64_t keys = keys_on(loads, node);

	pthread_mutex_unlock(&loads->lock);
	return keys;
}
