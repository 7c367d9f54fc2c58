#include "cli/commands/hash/commands.h"
#include "cli/commands/hash/keys.h"
#include "cli/options.h"
#include "shunt/shunt.h"

static void print_keyslot(const struct input_key *key, void *context)
{
	const struct cli *cli = context;
	int slot = shunt_keyslot(key->bytes, key->size);

	if (cli->json) {
		put_json_line(key, json_pack("{si}", "slot", slot));
		return;
	}
	put_key(key);
	printf("\t%d\n", slot);
}

int hash_keyslot(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		.path = "shunt hash keyslot",
		.about = "Reads keys from stdin, one a line, and prints KEY<tab>SLOT, as Redis's\n"
			 "CLUSTER KEYSLOT would. Keys with the same {hash tag} share a slot.",
	};

	parse_arguments(&usage, argc, argv);
	return for_each_key(false, print_keyslot, (void *)cli);
}
