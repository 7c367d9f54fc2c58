#include "cli/output.h"

#include <errno.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli/cli.h"
#include "util/utf8.h"

__attribute__((format(printf, 3, 0))) static void put_line(FILE *out, const char *prefix,
							   const char *format, va_list args)
{
	char text[4096];

	vsnprintf(text, sizeof(text), format, args);
	utf8_make_printable(text);
	/* Keeps the order of the two streams where they go to one file. */
	if (out == stderr)
		flush_output();
	fprintf(out, "%s%s\n", prefix, text);
}

#define PUT_LINE(out, prefix, format)                \
	do {                                         \
		va_list args;                        \
		va_start(args, format);              \
		put_line(out, prefix, format, args); \
		va_end(args);                        \
	} while (0)

int refuse(const char *format, ...)
{
	PUT_LINE(stderr, "shunt: ", format);
	return EXIT_REFUSED;
}

void print_warning(const char *format, ...)
{
	PUT_LINE(stderr, "shunt: warning: ", format);
}

void print_line(const char *format, ...)
{
	PUT_LINE(stdout, "", format);
}

int print_json(json_t *value)
{
	/* 16 digits keep the microseconds of a time, and print 0.1 as 0.1. */
	json_dumpf(value, stdout,
		   JSON_REAL_PRECISION(16) | (isatty(STDOUT_FILENO) ? JSON_INDENT(2) : 0));
	putchar('\n');
	json_decref(value);
	return EXIT_DONE;
}

static bool wants_colour(void)
{
	const char *off = getenv("NO_COLOR"), *terminal = getenv("TERM");

	return isatty(STDOUT_FILENO) && !(off && *off) && terminal && strcmp(terminal, "dumb") != 0;
}

const char *style(enum style which)
{
	static const char *const sequences[] = {
		[STYLE_PLAIN] = "\033[0m", [STYLE_BOLD] = "\033[1m",	[STYLE_DIM] = "\033[2m",
		[STYLE_GOOD] = "\033[32m", [STYLE_NOTICE] = "\033[33m", [STYLE_BAD] = "\033[31m",
	};
	static int colour = -1;

	if (colour < 0)
		colour = wants_colour();
	return colour ? sequences[which] : "";
}

static int write_error;

void flush_output(void)
{
	if (fflush(stdout))
		write_error = errno;
}

int finish_output(int status)
{
	flush_output();
	if (write_error)
		return refuse("cannot write the output: %s", strerror(write_error));
	if (ferror(stdout))
		return refuse("cannot write the output");
	return status;
}
