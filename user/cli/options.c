#include "cli/options.h"

#include <errno.h>
#include <getopt.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cli/output.h"
#include "config/duration.h"
#include "util/base.h"
#include "util/utf8.h"

#define MAX_OPTIONS 16
/* What getopt_long() returns for the first option: beyond every letter. */
#define FIRST_OPTION 256
#define HELP_ROW "  %-20s %s\n"

int usage_error(const char *path, const char *format, ...)
{
	char text[1024];
	va_list args;

	va_start(args, format);
	vsnprintf(text, sizeof(text), format, args);
	va_end(args);
	refuse("%s", text);
	fprintf(stderr, "Try '%s --help'.\n", path);
	return EXIT_USAGE;
}

static void list_commands(FILE *out, const char *path, const struct command *commands,
			  const char *bare)
{
	fprintf(out, "Usage: %s [--socket PATH] [--json] %s\n\n", path,
		bare ? "[COMMAND]" : "COMMAND");
	for (const struct command *command = commands; command->name; command++)
		fprintf(out, "  %-9s %s%s\n", command->name, command->summary,
			bare && !strcmp(bare, command->name) ? " (the default)" : "");
	fprintf(out, "\n'%s COMMAND --help' tells more, and so does 'man shunt'.\n", path);
}

static bool asks_for_help(const char *word)
{
	return !strcmp(word, "--help") || !strcmp(word, "-h") || !strcmp(word, "help");
}

int run_command(const struct cli *cli, const char *path, const struct command *commands,
		const char *bare, int argc, char **argv)
{
	char *implied[] = { argv[0], (char *)bare, NULL };

	if (argc < 2 && !bare) {
		list_commands(stderr, path, commands, bare);
		return EXIT_USAGE;
	}
	if (argc < 2) {
		argc = 2;
		argv = implied;
	}
	if (asks_for_help(argv[1])) {
		if (argc == 2 || asks_for_help(argv[2])) {
			list_commands(stdout, path, commands, bare);
			return EXIT_DONE;
		}
		/* "help backend add" is "backend add --help". */
		memmove(argv + 1, argv + 2, (argc - 2) * sizeof(*argv));
		argv[argc - 1] = "--help";
	}
	for (const struct command *command = commands; command->name; command++)
		if (!strcmp(argv[1], command->name))
			return command->run(cli, argc - 1, argv + 1);
	return usage_error(path, "'%s' is not %s of '%s'", argv[1],
			   argv[1][0] == '-' ? "an option" : "a command", path);
}

static void print_help(const struct usage *usage)
{
	printf("Usage: %s%s%s%s\n\n%s\n\n", usage->path, usage->operands ? " " : "",
	       usage->operands ?: "", usage->options ? " [OPTION]..." : "", usage->about);
	for (const struct option_spec *spec = usage->options; spec && spec->name; spec++) {
		char form[64];

		if (spec->implied)
			snprintf(form, sizeof(form), "--%s[=%s]", spec->name, spec->value);
		else
			snprintf(form, sizeof(form), "--%s %s", spec->name, spec->value ?: "");
		printf(HELP_ROW, form, spec->help);
	}
	printf(HELP_ROW, "--json", "print JSON");
}

static long parse_number(const struct usage *usage, const struct option_spec *spec,
			 const char *text)
{
	char *end;

	errno = 0;
	long number = strtol(text, &end, 10);

	if (errno || end == text || *end || number < spec->min || number > spec->max)
		exit(usage_error(usage->path, "--%s takes a whole number from %ld to %ld, not '%s'",
				 spec->name, spec->min, spec->max, text));
	return number;
}

static void store(const struct usage *usage, const struct option_spec *spec, char *value)
{
	struct words *list = spec->list;

	if (spec->flag) {
		*spec->flag = true;
	} else if (spec->text) {
		*spec->text = value ?: spec->implied;
	} else if (spec->number) {
		*spec->number = parse_number(usage, spec, value);
	} else {
		list->items = xreallocarray(list->items, list->count + 2, sizeof(*list->items));
		list->items[list->count++] = value;
		list->items[list->count] = NULL;
	}
}

static int reject_option(const struct usage *usage, int code, const char *word)
{
	if (code == ':')
		return usage_error(usage->path, "%s needs a value", word);
	if (optopt >= FIRST_OPTION && usage->options)
		return usage_error(usage->path, "--%s takes no value",
				   usage->options[optopt - FIRST_OPTION].name);
	if (optopt)
		return usage_error(usage->path, "'-%c' is not an option of '%s'", optopt,
				   usage->path);
	return usage_error(usage->path, "'%s' is not an option of '%s'", word, usage->path);
}

static struct words check_operands(const struct usage *usage, int count, char **operands)
{
	if (count < usage->min_operands)
		exit(usage_error(usage->path, "'%s' needs %s", usage->path, usage->operands));
	if (usage->max_operands != ANY_NUMBER && count > usage->max_operands)
		exit(usage_error(usage->path, "'%s' is one word too many for '%s%s%s'",
				 operands[usage->max_operands], usage->path,
				 usage->operands ? " " : "", usage->operands ?: ""));
	return (struct words){ operands, count };
}

struct words parse_arguments(const struct usage *usage, int argc, char **argv)
{
	struct option options[MAX_OPTIONS + 2] = { { "help", no_argument, NULL, 'h' } };
	int code;

	for (int i = 0; i < MAX_OPTIONS && usage->options && usage->options[i].name; i++) {
		const struct option_spec *spec = &usage->options[i];
		int needs = spec->implied ? optional_argument : required_argument;

		options[i + 1] = (struct option){ spec->name, spec->flag ? no_argument : needs,
						  NULL, FIRST_OPTION + i };
	}
	optind = 0;
	while ((code = getopt_long(argc, argv, ":h", options, NULL)) != -1) {
		if (code == 'h') {
			print_help(usage);
			exit(finish_output(EXIT_DONE));
		}
		if (code < FIRST_OPTION || !usage->options)
			exit(reject_option(usage, code, argv[optind - 1]));
		store(usage, &usage->options[code - FIRST_OPTION], optarg);
	}
	return check_operands(usage, argc - optind, argv + optind);
}

void require_utf8(const char *path, char **argv)
{
	for (; *argv; argv++)
		for (size_t at = 0, size = strlen(*argv), length; at < size; at += length) {
			length = utf8_length(*argv + at, size - at);
			if (!length)
				exit(usage_error(path, "'%s' is not UTF-8 text", *argv));
		}
}

uint32_t parse_time(const char *path, const char *option, const char *text)
{
	bool bare = *text && !text[strspn(text, "0123456789.")];
	char *spelled = xasprintf("%s%s", text, bare ? "s" : "");
	struct error err;
	uint32_t ms;
	int failed = duration_parse(spelled, &ms, &err);

	free(spelled);
	if (failed)
		exit(usage_error(path, "%s: %s", option, err.text));
	return ms;
}
