/* Where libyaml needs help: what it gets wrong or is slow at, and what its errors mean. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <yaml.h>

#include "util/error.h"

/*
 * Makes decoded text fit for libyaml, in place and keeping its lines, or names a line that is not.
 */
int syntax_prepare(char *text, uint32_t *line, struct error *err);
/* Says why the parser stopped, and returns the line. */
uint32_t syntax_explain(const yaml_parser_t *parser, const char *text, struct error *err);
bool syntax_knows_tag(const char *tag);
