/* Commands and their options, declared as data. The help and the usage errors follow from it. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "cli/cli.h"

/* A table of these ends with an empty one. */
struct command {
	const char *name;
	int (*run)(const struct cli *cli, int argc, char **argv);
	const char *summary;
};

/*
 * Runs the command that argv[1] names. `path` is what the user typed to get here, such as
 * "shunt backend". With no command named it runs `bare`; if that is NULL, it is wrong usage.
 */
int run_command(const struct cli *cli, const char *path, const struct command *commands,
		const char *bare, int argc, char **argv);

struct words {
	char **items; /* ends with NULL */
	size_t count;
};

/*
 * Exactly one of flag, text, number and list is set. An option that is not given leaves it alone.
 */
struct option_spec {
	const char *name;  /* without the dashes */
	const char *value; /* its name in the help; NULL for a flag */
	const char *help;
	bool *flag;
	const char **text;
	const char *implied; /* with text: the value may be left out, and then is this */
	long *number;
	long min, max;
	struct words *list; /* the option may be repeated */
};

#define ANY_NUMBER (-1)

struct usage {
	const char *path;     /* "shunt backend add" */
	const char *operands; /* "SERVICE ADDR"; NULL for none */
	int min_operands, max_operands;
	const char *about;		   /* lines of at most 80 columns, with no last newline */
	const struct option_spec *options; /* ends with an empty one; NULL for none */
};

/*
 * Fills in the options and returns the operands, which point into argv. It ends the process after
 * --help, and on wrong usage.
 */
struct words parse_arguments(const struct usage *usage, int argc, char **argv);

/* For text that goes into JSON. It ends the process if a word of argv is not UTF-8. */
void require_utf8(const char *path, char **argv);
/* In milliseconds, from 500ms, 1m or a number of seconds. It ends the process on anything else. */
uint32_t parse_time(const char *path, const char *option, const char *text);

/* Says what is wrong and where the help is. Returns EXIT_USAGE. */
int usage_error(const char *path, const char *format, ...) __attribute__((format(printf, 2, 3)));
