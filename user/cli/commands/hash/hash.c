/* shunt hash: libshunt from the shell. It needs no daemon and no root. */
#include "cli/commands/hash/commands.h"
#include "cli/options.h"

int command_hash(const struct cli *cli, int argc, char **argv)
{
	static const struct command commands[] = {
		{ "table", hash_table, "print the owner of each slot" },
		{ "lookup", hash_lookup, "print the node, or the replicas, of each key on stdin" },
		{ "keyslot", hash_keyslot, "print the Redis Cluster slot of each key on stdin" },
		{ "plan", hash_plan, "print the keys that must move when the nodes change" },
		{ "compare", hash_compare, "measure the algorithms side by side on your nodes" },
		{ 0 },
	};

	return run_command(cli, "shunt hash", commands, NULL, argc, argv);
}
