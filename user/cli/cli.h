/* What every command shares. */
#pragma once

#include <stdbool.h>

enum {
	EXIT_DONE = 0,
	EXIT_REFUSED = 1,
	EXIT_USAGE = 2
};

struct cli {
	const char *socket;
	bool json;
};

/* argv[0] is the command's name. --socket and --json are already taken out, wherever they were. */
int command_hash(const struct cli *cli, int argc, char **argv);
int command_host(const struct cli *cli, int argc, char **argv);
