#include "cli/commands/hash/arguments.h"

#include <stdlib.h>

#include "cli/output.h"
#include "util/base.h"

#define ALGORITHMS "maglev, maglev-lockstep, ring, ketama, rendezvous, jump, slots, modulo"
#define MAX_FACTOR 1000000
#define MAX_KEY_COUNT 100000000

/* Options as parse_arguments() leaves them, before they are converted and validated. */
struct raw_options {
	const char *algorithm, *max_load;
	long size, vnodes;
};

static void read_options(struct usage usage, unsigned int takes, struct hash_arguments *arguments,
			 struct raw_options *given, int argc, char **argv)
{
	const struct {
		unsigned int needs;
		struct option_spec spec;
	} all[] = {
		{ 0,
		  { "nodes", "FILE", "one NAME [WEIGHT] a line; required",
		    .text = &arguments->nodes } },
		{ TAKES_ALGORITHM,
		  { "to", "FILE", "the nodes after a change; repeat it for later ones",
		    .list = &arguments->to_files } },
		{ TAKES_ALGORITHM,
		  { "algorithm", "A", "one of those above (default maglev)",
		    .text = &given->algorithm } },
		{ 0,
		  { "size", "M", "slots in the table, a prime (default 65537)",
		    .number = &given->size, .min = 1, .max = INT32_MAX } },
		{ 0,
		  { "vnodes", "V", "ring: points for each unit of weight (default 150)",
		    .number = &given->vnodes, .min = 1, .max = SHUNT_MAX_VNODES } },
		{ TAKES_KEYS,
		  { "replicas", "R", "R distinct nodes for each key, best first",
		    .number = &arguments->replicas, .min = 1, .max = SHUNT_MAX_NODES } },
		{ TAKES_KEYS,
		  { "max-load", "C", "no node gets over C times its share, such as 1.25",
		    .text = &given->max_load } },
		{ TAKES_KEYS,
		  { "raw", NULL, "each key is a decimal 64-bit hash, used as it is",
		    .flag = &arguments->raw } },
		{ TAKES_KEY_COUNT,
		  { "keys", "N", "how many keys to make up (default 1000000)",
		    .number = &arguments->key_count, .min = 1, .max = MAX_KEY_COUNT } },
	};
	struct option_spec specs[ARRAY_SIZE(all) + 1] = { 0 }, *next = specs;

	for (size_t i = 0; i < ARRAY_SIZE(all); i++)
		if (!(all[i].needs & ~takes))
			*next++ = all[i].spec;
	usage.options = specs;
	parse_arguments(&usage, argc, argv);
}

static double parse_max_load(const char *path, const char *text)
{
	char *end;
	double factor = strtod(text, &end);

	if (*end || !(factor >= 1 && factor <= MAX_FACTOR))
		exit(usage_error(path,
				 "--max-load takes a factor from 1 to %d, such as 1.25, not '%s'",
				 MAX_FACTOR, text));
	return factor;
}

static void warn_of_unused_options(const struct shunt_options *options, unsigned int takes)
{
	const char *name = shunt_algorithm_name(options->algorithm);

	if (options->vnodes && takes & TAKES_ALGORITHM && options->algorithm != SHUNT_RING)
		print_warning("--vnodes is for ring, and has no effect on %s", name);
	if (options->size && takes & TAKES_KEYS && options->algorithm != SHUNT_MAGLEV &&
	    options->algorithm != SHUNT_MAGLEV_LOCKSTEP)
		print_warning("--size has no effect on where %s puts a key", name);
}

struct hash_arguments parse_hash_arguments(const char *path, const char *about, unsigned int takes,
					   int argc, char **argv)
{
	char *help = xasprintf("%s\n\nAlgorithms:\n  " ALGORITHMS, about);
	struct hash_arguments arguments = { .replicas = 1 };
	struct raw_options given = { .algorithm = "maglev" };

	read_options((struct usage){ .path = path, .about = help }, takes, &arguments, &given, argc,
		     argv);
	free(help);

	int algorithm = shunt_algorithm_from_name(given.algorithm);

	if (algorithm < 0)
		exit(usage_error(path, "there is no algorithm '%s'; use one of " ALGORITHMS,
				 given.algorithm));
	if (!arguments.nodes)
		exit(usage_error(path, "'%s' needs --nodes FILE", path));
	if (given.max_load)
		arguments.max_load = parse_max_load(path, given.max_load);
	arguments.options = (struct shunt_options){ algorithm, given.size, given.vnodes };
	warn_of_unused_options(&arguments.options, takes);
	return arguments;
}
