#include <stdlib.h>

#include "cli/commands/hash/commands.h"
#include "cli/commands/hash/mapping.h"

static void print_places(const struct key *key, void *context)
{
	struct mapping *mapping = context;

	mapping_place(mapping, key);
	put_key(key);
	for (size_t i = 0; i < mapping->replicas; i++)
		put_field(node_name(mapping, mapping->places[i]));
	end_line();
}

static void print_places_json(const struct key *key, void *context)
{
	struct mapping *mapping = context;
	json_t *names = json_array();

	mapping_place(mapping, key);
	for (size_t i = 0; i < mapping->replicas; i++)
		json_array_append_new(names, json_string(node_name(mapping, mapping->places[i])));
	put_json_line(key, json_pack("{so}", "nodes", names));
}

int hash_lookup(const struct cli *cli, int argc, char **argv)
{
	struct request request = parse_request(
		"shunt hash lookup",
		"Reads keys from stdin, one a line, and prints KEY<tab>NODE[<tab>NODE...].\n"
		"With --to, the answers are those after 'shunt hash plan' is carried out.\n\n"
		"  echo user:42 | shunt hash lookup --nodes caches.txt --algorithm ketama",
		TAKES_ALGORITHM | TAKES_KEYS, argc, argv);
	struct mapping mapping;
	int status = mapping_open(&mapping, &request, request.later.count);

	if (!status)
		status = for_each_key(request.raw, cli->json ? print_places_json : print_places,
				      &mapping);
	mapping_close(&mapping);
	free(request.later.items);
	return status;
}
