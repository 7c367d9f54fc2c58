/* What `shunt doctor` and `shunt host check` found, as text or as JSON. */
#pragma once

#include <jansson.h>

#include "cli/cli.h"

enum severity {
	FINDING_NOTE,	 /* worth knowing; traffic flows */
	FINDING_PROBLEM, /* traffic is lost, or will be */
};

/* Starts as { 0 }. */
struct findings {
	json_t *list;
};

/*
 * `topic` is a short fixed name for scripts, such as "rp_filter"; JSON has it as "check". The text
 * is a sentence with no full stop, of any length: it is wrapped.
 */
void finding(struct findings *findings, enum severity severity, const char *topic,
	     const char *format, ...) __attribute__((format(printf, 4, 5)));
/* Adds a shell command that cures the last finding. It may be called again for a further one. */
void cure(struct findings *findings, const char *format, ...) __attribute__((format(printf, 2, 3)));

struct shell_word {
	char s[1100];
};

/* The text as one word of a shell command: quoted if it has to be. */
struct shell_word shell_word(const char *text);

/*
 * Prints the findings, problems first, and "all clear" if none is a problem. With --json:
 * {"ok", "findings": [{"severity": "problem" or "note", "check", "text", "cure": [command]}]}.
 * Frees them, and returns the exit status.
 */
int report_findings(const struct cli *cli, struct findings *findings);
