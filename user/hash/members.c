/* Lists the members in the order that an algorithm needs, and splits a total among them. */
#include <string.h>
#include <xxhash.h>

#include "hash/internal.h"

static int compare_names(const void *a, const void *b)
{
	return strcmp(((const struct member *)a)->name, ((const struct member *)b)->name);
}

static bool is_sorted(const struct shunt_node *nodes, size_t count)
{
	for (size_t i = 1; i < count; i++)
		if (strcmp(nodes[i - 1].name, nodes[i].name) > 0)
			return false;
	return true;
}

int shunt__members_init(struct members *members, const struct shunt_node *nodes, size_t count,
			bool in_list_order, struct shunt_error *error)
{
	*members = (struct members){ .node_count = count, .min_weight = SHUNT_MAX_WEIGHT };
	if (!count)
		return shunt__fail(error, "the list of nodes is empty");
	for (size_t i = 0; i < count; i++)
		members->bytes += sizeof(struct member) + strlen(nodes[i].name) + 1;
	members->at = malloc(members->bytes);
	if (!members->at)
		return shunt__no_memory(error);

	char *names = (char *)(members->at + count);

	for (size_t i = 0; i < count; i++) {
		size_t length = strlen(nodes[i].name);
		uint32_t weight = nodes[i].weight;

		if (!weight)
			continue;
		memcpy(names, nodes[i].name, length + 1);
		members->at[members->count++] =
			(struct member){ names, XXH64(nodes[i].name, length, 0), weight, i };
		names += length + 1;
		members->total_weight += weight;
		members->min_weight = MIN(members->min_weight, weight);
		members->max_weight = MAX(members->max_weight, weight);
	}
	if (!members->count)
		return shunt__fail(error, "every node has weight 0; give at least one a weight");
	if (!in_list_order && !is_sorted(nodes, count))
		qsort(members->at, members->count, sizeof(*members->at), compare_names);
	return 0;
}

/* Decides which members get the units that are left when every share is rounded down. */
struct remainder {
	uint64_t priority;
	uint32_t member;
};

static int compare_remainders(const void *first, const void *second)
{
	const struct remainder *a = first, *b = second;

	if (a->priority != b->priority)
		return a->priority > b->priority ? -1 : 1;
	return a->member < b->member ? -1 : 1;
}

uint32_t *shunt__quotas(const struct members *members, uint32_t total,
			const uint32_t *current_counts)
{
	uint32_t *quotas = calloc(members->count, sizeof(*quotas));
	struct remainder *remainders = calloc(members->count, sizeof(*remainders));
	uint32_t left = total;

	if (!quotas || !remainders) {
		free(quotas);
		free(remainders);
		return NULL;
	}
	for (uint32_t i = 0; i < members->count; i++) {
		uint64_t share = (uint64_t)total * members->at[i].weight;

		quotas[i] = share / members->total_weight;
		left -= quotas[i];
		remainders[i] = (struct remainder){ share % members->total_weight, i };
		if (remainders[i].priority && current_counts && current_counts[i] > quotas[i])
			remainders[i].priority += members->total_weight;
	}
	qsort(remainders, members->count, sizeof(*remainders), compare_remainders);
	for (uint32_t i = 0; i < left; i++)
		quotas[remainders[i].member]++;
	free(remainders);
	return quotas;
}
