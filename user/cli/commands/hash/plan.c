#include <stdlib.h>

#include "cli/commands/hash/change.h"
#include "cli/commands/hash/commands.h"
#include "cli/commands/hash/mapping.h"
#include "cli/output.h"
#include "util/base.h"

struct plan {
	struct mapping from, to;
	uint32_t *matches;
	bool *is_new; /* for each node of `to`: it is to hold this key, and does not yet */
	bool json;
	size_t keys, moved;
};

static void print_move(const struct plan *plan, const struct key *key, uint32_t from, uint32_t to)
{
	const char *source = node_name(&plan->from, from), *target = node_name(&plan->to, to);

	if (plan->json) {
		put_json_line(key, json_pack("{ssss}", "from", source, "to", target));
		return;
	}
	put_key(key);
	put_field(source);
	put_field(target);
	end_line();
}

/* Pairs each node that loses the key with one that gains it. A new order alone moves nothing. */
static void plan_key(const struct key *key, void *context)
{
	struct plan *plan = context;
	uint32_t *old = plan->from.places, *new = plan->to.places;
	size_t losers = 0, paired = 0;

	mapping_place(&plan->from, key);
	mapping_place(&plan->to, key);
	for (size_t i = 0; i < plan->to.replicas; i++)
		plan->is_new[new[i]] = true;
	for (size_t i = 0; i < plan->from.replicas; i++) {
		uint32_t same = plan->matches[old[i]];

		if (same != NODE_GONE && plan->is_new[same])
			plan->is_new[same] = false;
		else
			old[losers++] = old[i];
	}
	for (size_t i = 0; i < plan->to.replicas; i++) {
		if (plan->is_new[new[i]])
			print_move(plan, key, old[paired++], new[i]);
		plan->is_new[new[i]] = false;
	}
	plan->keys++;
	plan->moved += losers;
}

/* Jump knows a node by its number among those that have a weight. */
static void warn_of_renumbering(const struct plan *plan)
{
	const struct nodes *from = &plan->from.nodes, *to = &plan->to.nodes;
	size_t in_place = 0;

	for (size_t i = 0; i < from->count; i++) {
		uint32_t same = plan->matches[i];

		if (!from->at[i].weight)
			continue;
		while (in_place < to->count && !to->at[in_place].weight)
			in_place++;
		if (same != NODE_GONE && to->at[same].weight && same != in_place) {
			print_warning(
				"the change is not at the end of the list, so jump renumbers "
				"'%s' and moves keys needlessly; add and remove nodes only at "
				"the end",
				from->at[i].name);
			return;
		}
		in_place++;
	}
}

static int count_moved_slots(const struct plan *plan)
{
	int moved = 0;

	for (uint32_t slot = 0; slot < SHUNT_KEYSLOTS; slot++)
		moved += plan->matches[shunt_lookup_digest(plan->from.hash, slot)] !=
			 shunt_lookup_digest(plan->to.hash, slot);
	return moved;
}

static void print_summary(const struct plan *plan, bool has_slots)
{
	double least = least_movement(&plan->from.nodes, &plan->to.nodes, plan->matches);
	size_t copies = plan->keys * plan->to.replicas;

	if (plan->json) {
		fprintf(stderr, "{\"keys\": %zu, \"moves\": %zu, \"least\": %.6f", plan->keys,
			plan->moved, least);
		if (has_slots)
			fprintf(stderr, ", \"slots\": %d", count_moved_slots(plan));
		fputs("}\n", stderr);
		return;
	}
	fprintf(stderr, "%zu of %zu %s move (%.2f%%); an even load needs %.2f%% to move\n",
		plan->moved, copies, plan->to.replicas > 1 ? "replicas" : "keys",
		copies ? 100.0 * plan->moved / copies : 0, 100 * least);
	if (has_slots)
		fprintf(stderr,
			"%d of %u slots move; afterwards, give 'lookup' and 'table' the same "
			"--nodes and --to\n",
			count_moved_slots(plan), SHUNT_KEYSLOTS);
}

static int run_plan(struct plan *plan, const struct request *request)
{
	size_t last = request->later.count - 1;

	if (mapping_open(&plan->from, request, last) ||
	    mapping_follow(&plan->to, &plan->from, request->later.items[last], request))
		return EXIT_REFUSED;
	plan->matches = match_nodes(&plan->from.nodes, &plan->to.nodes);
	plan->is_new = xcalloc(plan->to.nodes.count, sizeof(*plan->is_new));
	if (request->options.algorithm == SHUNT_JUMP)
		warn_of_renumbering(plan);
	/* A summary would vouch for a list that was not all written. */
	if (for_each_key(request->raw, plan_key, plan) || fflush(stdout) || ferror(stdout))
		return EXIT_REFUSED;
	print_summary(plan, request->options.algorithm == SHUNT_SLOTS);
	return EXIT_DONE;
}

int hash_plan(const struct cli *cli, int argc, char **argv)
{
	const char *path = "shunt hash plan";
	struct request request = parse_request(
		path,
		"Reads keys from stdin, one a line, and prints KEY<tab>FROM<tab>TO for each\n"
		"that must move when --nodes changes to --to, then a summary on stderr.\n"
		"With several --to, the plan is for the last change.\n\n"
		"  shunt hash plan --nodes old.txt --to new.txt --algorithm ring <keys.txt",
		TAKES_ALGORITHM | TAKES_KEYS, argc, argv);
	struct plan plan = { .json = cli->json };

	if (!request.later.count)
		return usage_error(path, "'%s' needs --to FILE", path);

	int status = run_plan(&plan, &request);

	free(plan.is_new);
	free(plan.matches);
	mapping_close(&plan.to);
	mapping_close(&plan.from);
	free(request.later.items);
	return status;
}
