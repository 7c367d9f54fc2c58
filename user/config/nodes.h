/* Nodes files: one `NAME [WEIGHT]` a line, with blank lines and # comments. */
#pragma once

#include "shunt/shunt.h"
#include "util/error.h"

struct nodes {
	struct shunt_node *at; /* in file order; the names point into text */
	unsigned int *lines;   /* the line that each is on */
	size_t count;
	char *text;
};

/*
 * Takes any encoding that text_decode() does. On success at least one node has a weight, and the
 * names are distinct and printable. An error begins with "file:line: " and leaves nothing to free.
 */
int nodes_parse(const char *bytes, size_t size, const char *file, struct nodes *out,
		struct error *err);
int nodes_read(const char *path, struct nodes *out, struct error *err);
void nodes_free(struct nodes *nodes);
