#include <stdlib.h>

#include "cli/commands/hash/commands.h"
#include "cli/commands/hash/mapping.h"
#include "cli/output.h"
#include "util/base.h"

static void print_table(const struct cli *cli, const struct nodes *nodes, const uint32_t *slots,
			uint32_t size)
{
	if (!cli->json) {
		for (uint32_t i = 0; i < size; i++)
			puts(nodes->at[slots[i]].name);
		return;
	}

	json_t *names = json_array(), *owners = json_array();

	for (size_t i = 0; i < nodes->count; i++)
		json_array_append_new(names, json_string(nodes->at[i].name));
	for (uint32_t i = 0; i < size; i++)
		json_array_append(owners, json_array_get(names, slots[i]));
	print_json(json_pack("{siso}", "size", (int)size, "slots", owners));
	json_decref(names);
}

static int print_keyslots(const struct cli *cli, const struct hash_arguments *arguments)
{
	struct mapping mapping;
	int status = mapping_open(&mapping, arguments, arguments->to_files.count);

	if (!status) {
		uint32_t slots[SHUNT_KEYSLOTS];

		for (uint32_t i = 0; i < SHUNT_KEYSLOTS; i++)
			slots[i] = shunt_lookup_digest(mapping.hash, i);
		print_table(cli, &mapping.nodes, slots, SHUNT_KEYSLOTS);
	}
	mapping_close(&mapping);
	return status;
}

/*
 * A service's table depends only on its present backends, so only the last list of nodes is used.
 */
static int print_service_table(const struct cli *cli, const struct hash_arguments *arguments)
{
	const struct words *to_files = &arguments->to_files;
	const char *path =
		to_files->count ? to_files->items[to_files->count - 1] : arguments->nodes;
	uint32_t size = arguments->options.size ?: SHUNT_DEFAULT_SIZE;
	/* The library refuses a larger size before it writes anything. */
	uint32_t *slots = xcalloc(MIN(size, SHUNT_MAX_SIZE), sizeof(*slots));
	struct shunt_error error;
	struct nodes nodes;
	int status = read_nodes(path, arguments->options.algorithm, &nodes);

	if (!status && shunt_fill_table(nodes.at, nodes.count, &arguments->options, slots, &error))
		status = refuse("%s", error.message);
	if (!status)
		print_table(cli, &nodes, slots, size);
	free(slots);
	nodes_free(&nodes);
	return status;
}

int hash_table(const struct cli *cli, int argc, char **argv)
{
	struct hash_arguments arguments = parse_hash_arguments(
		"shunt hash table",
		"Prints one node name a line, in slot order: the table that a service with\n"
		"these backends has. For 'slots' without --size, it is Redis Cluster's 16384.\n\n"
		"  shunt hash table --nodes backends.txt | sort | uniq -c",
		TAKES_ALGORITHM, argc, argv);
	int status = arguments.options.algorithm == SHUNT_SLOTS && !arguments.options.size
			     ? print_keyslots(cli, &arguments)
			     : print_service_table(cli, &arguments);

	free(arguments.to_files.items);
	return status;
}
