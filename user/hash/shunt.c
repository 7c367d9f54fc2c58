/* libshunt's public functions, which call each algorithm through its struct algorithm. */
#include <string.h>
#include <xxhash.h>

#include "hash/internal.h"

static const struct algorithm *const algorithms[SHUNT_ALGORITHM_COUNT] = {
	[SHUNT_MAGLEV] = &shunt__maglev,
	[SHUNT_MAGLEV_LOCKSTEP] = &shunt__lockstep,
	[SHUNT_RING] = &shunt__ring,
	[SHUNT_KETAMA] = &shunt__ketama,
	[SHUNT_RENDEZVOUS] = &shunt__rendezvous,
	[SHUNT_JUMP] = &shunt__jump,
	[SHUNT_SLOTS] = &shunt__slots,
	[SHUNT_MODULO] = &shunt__modulo,
};

const char *shunt_algorithm_name(enum shunt_algorithm algorithm)
{
	return (unsigned int)algorithm < SHUNT_ALGORITHM_COUNT ? algorithms[algorithm]->name : NULL;
}

int shunt_algorithm_from_name(const char *name)
{
	for (int i = 0; i < SHUNT_ALGORITHM_COUNT; i++)
		if (!strcmp(name, algorithms[i]->name))
			return i;
	return -1;
}

static struct shunt_options with_defaults(const struct shunt_options *given)
{
	struct shunt_options options = given ? *given : (struct shunt_options){ 0 };

	options.size = options.size ?: SHUNT_DEFAULT_SIZE;
	options.vnodes = options.vnodes ?: SHUNT_DEFAULT_VNODES;
	return options;
}

static int validate(const struct shunt_node *nodes, size_t count, const struct shunt_options *given,
		    bool for_table, struct shunt_error *error)
{
	const struct shunt_options options = with_defaults(given);

	if (!shunt_algorithm_name(options.algorithm))
		return shunt__fail(error, "there is no algorithm number %d", options.algorithm);

	const struct algorithm *algorithm = algorithms[options.algorithm];

	if (shunt__validate_nodes(nodes, count, error))
		return -1;
	if ((for_table || algorithm->fill) && shunt__validate_size(options.size, count, error))
		return -1;
	return algorithm->validate ? algorithm->validate(nodes, count, &options, error) : 0;
}

int shunt_check_table(const struct shunt_node *nodes, size_t count,
		      const struct shunt_options *options, struct shunt_error *error)
{
	return validate(nodes, count, options, true, error);
}

void shunt_free(struct shunt_hash *hash)
{
	if (!hash)
		return;
	for (int i = 0; i < CIRCLES; i++)
		free(hash->circles[i].points);
	free(hash->ends);
	free(hash->table);
	free(hash->members.at);
	free(hash);
}

static struct shunt_hash *out_of_memory(struct shunt_hash *hash, struct shunt_error *error)
{
	shunt_free(hash);
	shunt__no_memory(error);
	return NULL;
}

/* Validates the input and builds the hash, except for the table of an algorithm that has fill(). */
static struct shunt_hash *prepare(const struct shunt_node *nodes, size_t count,
				  const struct shunt_options *options, bool for_table,
				  struct shunt_error *error)
{
	if (validate(nodes, count, options, for_table, error))
		return NULL;

	struct shunt_hash *hash = calloc(1, sizeof(*hash));

	if (!hash)
		return out_of_memory(hash, error);
	hash->options = with_defaults(options);
	hash->algorithm = algorithms[hash->options.algorithm];
	if (shunt__members_init(&hash->members, nodes, count, hash->algorithm->in_list_order,
				error)) {
		shunt_free(hash);
		return NULL;
	}
	if (hash->algorithm->build && hash->algorithm->build(hash))
		return out_of_memory(hash, error);
	return hash;
}

struct shunt_hash *shunt_new(const struct shunt_node *nodes, size_t count,
			     const struct shunt_options *options, struct shunt_error *error)
{
	struct shunt_hash *hash = prepare(nodes, count, options, false, error);

	if (!hash || !hash->algorithm->fill)
		return hash;
	hash->bytes = hash->options.size * sizeof(*hash->table);
	hash->table = malloc(hash->bytes);
	if (!hash->table || hash->algorithm->fill(&hash->members, hash->options.size, hash->table))
		return out_of_memory(hash, error);
	return hash;
}

struct shunt_hash *shunt_rebalance(const struct shunt_hash *old, const struct shunt_node *nodes,
				   size_t count, struct shunt_error *error)
{
	struct shunt_hash *hash = shunt_new(nodes, count, &old->options, error);

	if (hash && hash->algorithm == &shunt__slots && shunt__slots_rebalance(hash, old))
		return out_of_memory(hash, error);
	return hash;
}

int shunt_fill_table(const struct shunt_node *nodes, size_t count,
		     const struct shunt_options *options, uint32_t *slots,
		     struct shunt_error *error)
{
	struct shunt_hash *hash = prepare(nodes, count, options, true, error);
	int status = 0;

	if (!hash)
		return -1;

	const struct algorithm *algorithm = hash->algorithm;

	if (algorithm->fill)
		status = algorithm->fill(&hash->members, hash->options.size, slots);
	else
		for (uint32_t i = 0; i < hash->options.size; i++)
			slots[i] = algorithm->lookup(
				hash, algorithm->slot_digest ? algorithm->slot_digest(hash, i) : i);
	shunt_free(hash);
	return status ? shunt__no_memory(error) : 0;
}

size_t shunt_memory(const struct shunt_hash *hash)
{
	return sizeof(*hash) + hash->members.bytes + hash->bytes;
}

uint64_t shunt_digest(const struct shunt_hash *hash, const void *key, size_t size)
{
	return hash->algorithm->digest ? hash->algorithm->digest(key, size) : XXH64(key, size, 0);
}

uint32_t shunt_lookup_digest(const struct shunt_hash *hash, uint64_t digest)
{
	return hash->algorithm->lookup(hash, digest);
}

uint32_t shunt_lookup(const struct shunt_hash *hash, const void *key, size_t size)
{
	return hash->algorithm->lookup(hash, shunt_digest(hash, key, size));
}
