/* What commands print: errors, JSON and colour. */
#pragma once

#include <jansson.h>

#include "util/base.h"

/* Prints "shunt: text" on stderr, made safe for a terminal. Returns EXIT_REFUSED. */
int refuse(const char *format, ...) __attribute__((format(printf, 1, 2)));
/* Likewise "shunt: warning: text". */
void print_warning(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* A line on stdout that may hold users' text. The newline is added. */
void print_line(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Indented on a terminal, or else on one line. Releases the value, and returns EXIT_DONE. */
int print_json(json_t *value);

enum style {
	STYLE_PLAIN,
	STYLE_BOLD,
	STYLE_DIM,
	STYLE_GOOD,
	STYLE_NOTICE,
	STYLE_BAD,
};

/* The escape sequence; "" unless stdout is a terminal and NO_COLOR is unset. */
const char *style(enum style which);

/* Flushes stdout, and keeps the cause of a failure for finish_output(). */
void flush_output(void);
/* Flushes stdout. Returns status, or EXIT_REFUSED if any write failed. main() calls it. */
int finish_output(int status);
