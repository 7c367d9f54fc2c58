/* Works around libyaml's faults and slow cases, and explains its errors. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <yaml.h>

#include "util/error.h"

/*
 * Rewrites decoded text in place for libyaml, and keeps its line numbers. On failure, *line is the
 * line at fault.
 */
int syntax_prepare(char *text, uint32_t *line, struct error *err);
/* Says why the parser stopped, and returns the line. */
uint32_t syntax_explain(const yaml_parser_t *parser, const char *text, struct error *err);
bool syntax_knows_tag(const char *tag);
