#include <stdlib.h>

#include "cli/commands/hash/commands.h"
#include "cli/commands/hash/mapping.h"

static void print_chosen(const struct input_key *key, void *context)
{
	struct mapping *mapping = context;

	mapping_choose(mapping, key);
	put_key(key);
	for (size_t i = 0; i < mapping->replicas; i++)
		put_field(node_name(mapping, mapping->chosen[i]));
	end_line();
}

static void print_chosen_json(const struct input_key *key, void *context)
{
	struct mapping *mapping = context;
	json_t *names = json_array();

	mapping_choose(mapping, key);
	for (size_t i = 0; i < mapping->replicas; i++)
		json_array_append_new(names, json_string(node_name(mapping, mapping->chosen[i])));
	put_json_line(key, json_pack("{so}", "nodes", names));
}

int hash_lookup(const struct cli *cli, int argc, char **argv)
{
	struct hash_arguments arguments = parse_hash_arguments(
		"shunt hash lookup",
		"Reads keys from stdin, one a line, and prints KEY<tab>NODE[<tab>NODE...].\n"
		"With --to, the answers are those after 'shunt hash plan' is carried out.\n\n"
		"  echo user:42 | shunt hash lookup --nodes caches.txt --algorithm ketama",
		TAKES_ALGORITHM | TAKES_KEYS, argc, argv);
	struct mapping mapping;
	int status = mapping_open(&mapping, &arguments, arguments.to_files.count);

	if (!status)
		status = for_each_key(arguments.raw, cli->json ? print_chosen_json : print_chosen,
				      &mapping);
	mapping_close(&mapping);
	free(arguments.to_files.items);
	return status;
}
