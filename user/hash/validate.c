/* The rules for nodes and table sizes that apply to every algorithm. */
#include <string.h>
#include <xxhash.h>

#include "hash/internal.h"

static bool is_prime(uint32_t number)
{
	if (number < 4)
		return number > 1;
	if (number % 2 == 0)
		return false;
	for (uint32_t divisor = 3; divisor * divisor <= number; divisor += 2)
		if (number % divisor == 0)
			return false;
	return true;
}

static uint32_t prime_from(uint32_t number, int step)
{
	while (!is_prime(number))
		number += step;
	return number;
}

int shunt__validate_size(uint32_t size, size_t count, struct shunt_error *error)
{
	if (size > SHUNT_MAX_SIZE)
		return shunt__fail(error, "table size %u is too large; the largest is %u", size,
				   SHUNT_MAX_SIZE);
	if (size < 2)
		return shunt__fail(error, "table size %u is not prime; the nearest prime is 2",
				   size);
	if (!is_prime(size))
		return shunt__fail(error,
				   "table size %u is not prime; the nearest primes are %u and %u",
				   size, prime_from(size, -1), prime_from(size, 1));
	if (size < count)
		return shunt__fail(error,
				   "table size %u is too small to give each of %zu a slot; "
				   "use a prime of at least %u, or %u for an even load",
				   size, count, prime_from(count, 1),
				   prime_from(MIN(count * 100, SHUNT_MAX_SIZE), 1));
	return 0;
}

/* An open-addressed set of names, at most a quarter full, so that the check is linear. */
static int refuse_duplicates(const struct shunt_node *nodes, size_t count,
			     struct shunt_error *error)
{
	size_t room = 4 * count + 1;
	const char **seen = calloc(room, sizeof(*seen));
	int status = 0;

	if (!seen)
		return shunt__no_memory(error);
	for (size_t i = 0; i < count && !status; i++) {
		const char *name = nodes[i].name;
		size_t at = XXH64(name, strlen(name), 0) % room;

		while (seen[at] && strcmp(seen[at], name) != 0)
			at = (at + 1) % room;
		if (seen[at])
			status = shunt__fail(error, "duplicate name '%s'; each must be different",
					     name);
		seen[at] = name;
	}
	free(seen);
	return status;
}

int shunt__validate_nodes(const struct shunt_node *nodes, size_t count, struct shunt_error *error)
{
	if (count > SHUNT_MAX_NODES)
		return shunt__fail(error, "%zu nodes are too many; the most is %u", count,
				   SHUNT_MAX_NODES);
	for (size_t i = 0; i < count; i++) {
		if (!nodes[i].name || !nodes[i].name[0])
			return shunt__fail(error, "the node at index %zu has no name", i);
		if (nodes[i].weight > SHUNT_MAX_WEIGHT)
			return shunt__fail(error, "weight %u is above the most, %u, for '%s'",
					   nodes[i].weight, SHUNT_MAX_WEIGHT, nodes[i].name);
	}
	return refuse_duplicates(nodes, count, error);
}
