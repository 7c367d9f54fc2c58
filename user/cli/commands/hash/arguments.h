/* The options that the hash commands share. */
#pragma once

#include "cli/options.h"
#include "shunt/shunt.h"

/* Which of them a command takes, beyond --nodes, --size and --vnodes. */
enum {
	TAKES_ALGORITHM = 1, /* and --to */
	TAKES_KEYS = 2,	     /* --replicas, --max-load and --raw */
	TAKES_KEY_COUNT = 4, /* --keys */
};

struct hash_arguments {
	const char *nodes;
	struct words to_files; /* each --to, in order */
	struct shunt_options options;
	long replicas, key_count;
	double max_load; /* 0 for no bound */
	bool raw;
};

/* Ends the process after --help, and on wrong usage. */
struct hash_arguments parse_hash_arguments(const char *path, const char *about, unsigned int takes,
					   int argc, char **argv);
