#include <stdlib.h>

#include "cli/commands/hash/commands.h"
#include "cli/commands/hash/mapping.h"
#include "cli/commands/hash/node_diff.h"
#include "cli/output.h"
#include "util/base.h"

struct key_moves {
	struct mapping from, to;
	uint32_t *matches;
	bool *is_new; /* for each node of `to`: it is to hold this key, and does not yet */
	bool json;
	size_t keys, moved;
};

static void print_move(const struct key_moves *moves, const struct input_key *key, uint32_t from,
		       uint32_t to)
{
	const char *source = node_name(&moves->from, from), *target = node_name(&moves->to, to);

	if (moves->json) {
		put_json_line(key, json_pack("{ssss}", "from", source, "to", target));
		return;
	}
	put_key(key);
	put_field(source);
	put_field(target);
	end_line();
}

/* Pairs each node that loses the key with one that gains it. A new order alone moves nothing. */
static void list_moves_of_key(const struct input_key *key, void *context)
{
	struct key_moves *moves = context;
	uint32_t *old = moves->from.chosen, *new = moves->to.chosen;
	size_t losers = 0, paired = 0;

	mapping_choose(&moves->from, key);
	mapping_choose(&moves->to, key);
	for (size_t i = 0; i < moves->to.replicas; i++)
		moves->is_new[new[i]] = true;
	for (size_t i = 0; i < moves->from.replicas; i++) {
		uint32_t same = moves->matches[old[i]];

		if (same != NODE_GONE && moves->is_new[same])
			moves->is_new[same] = false;
		else
			old[losers++] = old[i];
	}
	for (size_t i = 0; i < moves->to.replicas; i++) {
		if (moves->is_new[new[i]])
			print_move(moves, key, old[paired++], new[i]);
		moves->is_new[new[i]] = false;
	}
	moves->keys++;
	moves->moved += losers;
}

/* Jump identifies a node by its position among those of weight above 0. */
static void warn_of_renumbering(const struct key_moves *moves)
{
	const struct nodes *from = &moves->from.nodes, *to = &moves->to.nodes;
	size_t in_place = 0;

	for (size_t i = 0; i < from->count; i++) {
		uint32_t same = moves->matches[i];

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

static int count_moved_slots(const struct key_moves *moves)
{
	int moved = 0;

	for (uint32_t slot = 0; slot < SHUNT_KEYSLOTS; slot++)
		moved += moves->matches[shunt_lookup_digest(moves->from.hash, slot)] !=
			 shunt_lookup_digest(moves->to.hash, slot);
	return moved;
}

static void print_summary(const struct key_moves *moves, bool has_slots)
{
	double least = least_movement(&moves->from.nodes, &moves->to.nodes, moves->matches);
	size_t copies = moves->keys * moves->to.replicas;

	if (moves->json) {
		fprintf(stderr, "{\"keys\": %zu, \"moves\": %zu, \"least\": %.6f", moves->keys,
			moves->moved, least);
		if (has_slots)
			fprintf(stderr, ", \"slots\": %d", count_moved_slots(moves));
		fputs("}\n", stderr);
		return;
	}
	fprintf(stderr, "%zu of %zu %s move (%.2f%%); an even load needs %.2f%% to move\n",
		moves->moved, copies, moves->to.replicas > 1 ? "replicas" : "keys",
		copies ? 100.0 * moves->moved / copies : 0, 100 * least);
	if (has_slots)
		fprintf(stderr,
			"%d of %u slots move; afterwards, give 'lookup' and 'table' the same "
			"--nodes and --to\n",
			count_moved_slots(moves), SHUNT_KEYSLOTS);
}

static int list_moves(struct key_moves *moves, const struct hash_arguments *arguments)
{
	size_t last = arguments->to_files.count - 1;

	if (mapping_open(&moves->from, arguments, last) ||
	    mapping_follow(&moves->to, &moves->from, arguments->to_files.items[last], arguments))
		return EXIT_REFUSED;
	moves->matches = match_nodes(&moves->from.nodes, &moves->to.nodes);
	moves->is_new = xcalloc(moves->to.nodes.count, sizeof(*moves->is_new));
	if (arguments->options.algorithm == SHUNT_JUMP)
		warn_of_renumbering(moves);
	/* No summary is printed unless the whole list was written. */
	if (for_each_key(arguments->raw, list_moves_of_key, moves) || fflush(stdout) ||
	    ferror(stdout))
		return EXIT_REFUSED;
	print_summary(moves, arguments->options.algorithm == SHUNT_SLOTS);
	return EXIT_DONE;
}

int hash_plan(const struct cli *cli, int argc, char **argv)
{
	const char *path = "shunt hash plan";
	struct hash_arguments arguments = parse_hash_arguments(
		path,
		"Reads keys from stdin, one a line, and prints KEY<tab>FROM<tab>TO for each\n"
		"that must move when --nodes changes to --to, then a summary on stderr.\n"
		"With several --to, the plan is for the last change.\n\n"
		"  shunt hash plan --nodes old.txt --to new.txt --algorithm ring <keys.txt",
		TAKES_ALGORITHM | TAKES_KEYS, argc, argv);
	struct key_moves moves = { .json = cli->json };

	if (!arguments.to_files.count)
		return usage_error(path, "'%s' needs --to FILE", path);

	int status = list_moves(&moves, &arguments);

	free(moves.is_new);
	free(moves.matches);
	mapping_close(&moves.to);
	mapping_close(&moves.from);
	free(arguments.to_files.items);
	return status;
}
