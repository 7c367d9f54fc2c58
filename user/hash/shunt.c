/* The one interface over every algorithm. */
#include <string.h>

#include "hash/internal.h"

static const char *const names[SHUNT_ALGORITHM_COUNT] = {
	"maglev", "maglev-lockstep", "ring", "ketama", "rendezvous", "jump", "slots", "modulo",
};

const char *shunt_algorithm_name(enum shunt_algorithm algorithm)
{
	return (unsigned int)algorithm < SHUNT_ALGORITHM_COUNT ? names[algorithm] : NULL;
}

int shunt_algorithm_from_name(const char *name)
{
	for (int i = 0; i < SHUNT_ALGORITHM_COUNT; i++)
		if (!strcmp(name, names[i]))
			return i;
	return -1;
}

int shunt_check_table(const struct shunt_node *nodes, size_t count,
		      const struct shunt_options *options, struct shunt_error *error)
{
	if (shunt__check_nodes(nodes, count, error))
		return -1;
	return shunt__check_size(options->size ?: SHUNT_DEFAULT_SIZE, count, error);
}

int shunt_fill_table(const struct shunt_node *nodes, size_t count,
		     const struct shunt_options *options, uint32_t *slots,
		     struct shunt_error *error)
{
	struct members members;
	int status;

	if (shunt_check_table(nodes, count, options, error))
		return -1;
	if (options->algorithm != SHUNT_MAGLEV)
		return shunt__fail(error, "only maglev can fill a table");
	status = shunt__members_init(&members, nodes, count, true, error);
	if (!status && shunt__maglev_fill(&members, options->size ?: SHUNT_DEFAULT_SIZE, slots))
		status = shunt__no_memory(error);
	free(members.at);
	return status;
}
