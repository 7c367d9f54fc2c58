#include "cli/commands/hash/node_diff.h"

#include <stdlib.h>
#include <string.h>

#include "util/base.h"

struct named {
	const char *name;
	uint32_t node;
};

static int compare_named(const void *a, const void *b)
{
	return strcmp(((const struct named *)a)->name, ((const struct named *)b)->name);
}

uint32_t *match_nodes(const struct nodes *from, const struct nodes *to)
{
	struct named *sorted = xcalloc(to->count, sizeof(*sorted));
	uint32_t *matches = xcalloc(from->count, sizeof(*matches));

	for (size_t i = 0; i < to->count; i++)
		sorted[i] = (struct named){ to->at[i].name, i };
	qsort(sorted, to->count, sizeof(*sorted), compare_named);
	for (size_t i = 0; i < from->count; i++) {
		const struct named wanted = { .name = from->at[i].name };
		const struct named *found =
			bsearch(&wanted, sorted, to->count, sizeof(*sorted), compare_named);

		matches[i] = found ? found->node : NODE_GONE;
	}
	free(sorted);
	return matches;
}

uint64_t total_weight(const struct nodes *nodes)
{
	uint64_t total = 0;

	for (size_t i = 0; i < nodes->count; i++)
		total += nodes->at[i].weight;
	return total;
}

double least_movement(const struct nodes *from, const struct nodes *to, const uint32_t *matches)
{
	double old_total = total_weight(from), new_total = total_weight(to), lost = 0;

	for (size_t i = 0; i < from->count; i++) {
		double before = from->at[i].weight / old_total;
		double after = matches[i] == NODE_GONE ? 0 : to->at[matches[i]].weight / new_total;

		lost += MAX(before - after, 0);
	}
	return lost;
}
