/* The nodes that take part, in the order in which an algorithm meets them. */
#include <string.h>

#include "hash/internal.h"

static int compare_names(const void *a, const void *b)
{
	return strcmp(((const struct member *)a)->name, ((const struct member *)b)->name);
}

int shunt__members_init(struct members *members, const struct shunt_node *nodes, size_t count,
			bool by_name, struct shunt_error *error)
{
	*members = (struct members){ 0 };
	if (!count)
		return shunt__fail(error, "the list of nodes is empty");
	members->at = calloc(count, sizeof(*members->at));
	if (!members->at)
		return shunt__no_memory(error);
	for (size_t i = 0; i < count; i++) {
		if (!nodes[i].weight)
			continue;
		members->at[members->count++] =
			(struct member){ nodes[i].name, nodes[i].weight, i };
		members->total_weight += nodes[i].weight;
		members->max_weight = MAX(members->max_weight, nodes[i].weight);
	}
	if (!members->count)
		return shunt__fail(error, "every node has weight 0; give at least one a weight");
	if (by_name)
		qsort(members->at, members->count, sizeof(*members->at), compare_names);
	return 0;
}
