/* A YAML or JSON text as a tree, with lines for errors and with aliases and merge keys resolved. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "util/error.h"

#define DOCUMENT_MAX_DEPTH 32
#define DOCUMENT_MAX_ENTRIES 100000 /* in one list or mapping */
#define DOCUMENT_MAX_ANCHORS 100000
#define DOCUMENT_MAX_VALUES 2000000 /* keys too; an alias counts as all that it stands for */

enum value_type {
	VALUE_SCALAR,
	VALUE_LIST,
	VALUE_MAPPING,
};

struct value {
	uint8_t type;
	bool plain; /* a scalar with neither quotes nor tag */
	bool anchored;
	uint32_t line;
	size_t size; /* bytes of a scalar, items of a list, or pairs of a mapping */
	union {
		const char *text;
		const struct value *items;
		const struct pair *pairs; /* sorted by key, bytewise; no key occurs twice */
	};
};

struct pair {
	struct value key, value;
};

struct document {
	const char *name;    /* NULL: errors give no place */
	const char *service; /* the one being read; errors name it, as JSON may be one line */
	struct error *err;
	struct value root;
	struct block *blocks;
};

/* Set name and err first. Call document_free() whatever this returns. */
int document_parse(struct document *document, const char *bytes, size_t size);
void document_free(struct document *document);

/* Puts "name:line: " before the error that is already there. Returns -1. */
int document_prefix_error(const struct document *document, uint32_t line);
#define document_fail(document, line, ...) \
	(failf((document)->err, __VA_ARGS__), document_prefix_error(document, line), -1)

/* Nothing at all, `~` or `null`. */
bool value_is_null(const struct value *value);
/* NULL if there is no such key, or if this is no mapping. */
const struct pair *value_find(const struct value *mapping, const char *key);
