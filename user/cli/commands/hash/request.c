#include "cli/commands/hash/request.h"

#include <stdlib.h>

#include "cli/output.h"
#include "util/base.h"

#define ALGORITHMS "maglev, maglev-lockstep, ring, ketama, rendezvous, jump, slots, modulo"
#define MAX_FACTOR 1000000
#define MAX_SAMPLE 100000000

/* The options that need more than parse_arguments() does to them. */
struct typed {
	const char *algorithm, *max_load;
	long size, vnodes;
};

static void read_options(struct usage usage, unsigned int takes, struct request *request,
			 struct typed *typed, int argc, char **argv)
{
	const struct {
		unsigned int needs;
		struct option_spec spec;
	} all[] = {
		{ 0,
		  { "nodes", "FILE", "one NAME [WEIGHT] a line; required",
		    .text = &request->nodes } },
		{ TAKES_ALGORITHM,
		  { "to", "FILE", "the nodes after a change; repeat it for later ones",
		    .list = &request->later } },
		{ TAKES_ALGORITHM,
		  { "algorithm", "A", "one of those above (default maglev)",
		    .text = &typed->algorithm } },
		{ 0,
		  { "size", "M", "slots in the table, a prime (default 65537)",
		    .number = &typed->size, .min = 1, .max = INT32_MAX } },
		{ 0,
		  { "vnodes", "V", "ring: points for each unit of weight (default 150)",
		    .number = &typed->vnodes, .min = 1, .max = SHUNT_MAX_VNODES } },
		{ TAKES_KEYS,
		  { "replicas", "R", "R distinct nodes for each key, best first",
		    .number = &request->replicas, .min = 1, .max = SHUNT_MAX_NODES } },
		{ TAKES_KEYS,
		  { "max-load", "C", "no node gets over C times its share, such as 1.25",
		    .text = &typed->max_load } },
		{ TAKES_KEYS,
		  { "raw", NULL, "each key is a decimal 64-bit hash, used as it is",
		    .flag = &request->raw } },
		{ TAKES_SAMPLE,
		  { "keys", "N", "how many keys to make up (default 1000000)",
		    .number = &request->sample, .min = 1, .max = MAX_SAMPLE } },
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

static void warn_of_idle_options(const struct shunt_options *options, unsigned int takes)
{
	const char *name = shunt_algorithm_name(options->algorithm);

	if (options->vnodes && takes & TAKES_ALGORITHM && options->algorithm != SHUNT_RING)
		print_warning("--vnodes is for ring, and has no effect on %s", name);
	if (options->size && takes & TAKES_KEYS && options->algorithm != SHUNT_MAGLEV &&
	    options->algorithm != SHUNT_MAGLEV_LOCKSTEP)
		print_warning("--size has no effect on where %s puts a key", name);
}

struct request parse_request(const char *path, const char *about, unsigned int takes, int argc,
			     char **argv)
{
	char *help = xasprintf("%s\n\nAlgorithms:\n  " ALGORITHMS, about);
	struct request request = { .replicas = 1 };
	struct typed typed = { .algorithm = "maglev" };

	read_options((struct usage){ .path = path, .about = help }, takes, &request, &typed, argc,
		     argv);
	free(help);

	int algorithm = shunt_algorithm_from_name(typed.algorithm);

	if (algorithm < 0)
		exit(usage_error(path, "there is no algorithm '%s'; use one of " ALGORITHMS,
				 typed.algorithm));
	if (!request.nodes)
		exit(usage_error(path, "'%s' needs --nodes FILE", path));
	if (typed.max_load)
		request.max_load = parse_max_load(path, typed.max_load);
	request.options = (struct shunt_options){ algorithm, typed.size, typed.vnodes };
	warn_of_idle_options(&request.options, takes);
	return request;
}
