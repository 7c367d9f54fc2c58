/* Reading one mapping by its table of keys. */
#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "config/read.h"

#define LONGEST_KEY 32

/* The edit distance of two names, ignoring case. Swapping two neighbouring letters is one edit. */
static size_t distance(const char *a, const char *b)
{
	size_t rows = strnlen(a, LONGEST_KEY), columns = strnlen(b, LONGEST_KEY);
	size_t cost[LONGEST_KEY + 1][LONGEST_KEY + 1];

	for (size_t i = 0; i <= rows; i++) {
		for (size_t j = 0; j <= columns; j++) {
			if (!i || !j) {
				cost[i][j] = i + j;
				continue;
			}
			cost[i][j] = MIN(cost[i - 1][j], cost[i][j - 1]) + 1;
			cost[i][j] = MIN(cost[i][j],
					 cost[i - 1][j - 1] +
						 (tolower((unsigned char)a[i - 1]) != b[j - 1]));
			if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
				cost[i][j] = MIN(cost[i][j], cost[i - 2][j - 2] + 1);
		}
	}
	return cost[rows][columns];
}

static const char *nearest_key(const struct section *section, const char *name)
{
	const char *nearest = NULL;
	size_t least = SIZE_MAX;

	for (const struct key *key = section->keys; key < section_end(section); key++) {
		/* A substring counts as near: `timeout` suggests `idle-timeout`. */
		bool within = strlen(name) > 2 &&
			      (strcasestr(key->name, name) || strcasestr(name, key->name));
		size_t edits = distance(name, key->name);
		size_t score = within ? MIN(edits * 100, 150 + edits) : edits * 100;

		if (score < least) {
			least = score;
			nearest = key->name;
		}
	}
	return nearest;
}

static bool has_key(const struct section *section, const char *name)
{
	for (const struct key *key = section->keys; key < section_end(section); key++)
		if (!strcmp(key->name, name))
			return true;
	return false;
}

static int fail_unknown(const struct document *document, const struct section *section,
			const struct pair *pair)
{
	static const struct section *const sections[] = { &top_section, &service_section,
							  &backend_section, &health_section };
	const char *name = pair->key.text;
	struct error hint = { "" };

	if (section == &top_section && pair->value.anchored)
		failf(&hint, " (a key that only holds anchors must begin with 'x-')");
	else if (pair->key.size && name[pair->key.size - 1] == ':')
		failf(&hint, " (an IPv6 address that ends in '::' needs quotes)");
	for (size_t i = 0; i < ARRAY_SIZE(sections) && !hint.text[0]; i++)
		if (has_key(sections[i], name))
			failf(&hint, " ('%s' belongs in %s, so check the indentation)", name,
			      sections[i]->name);
	return document_fail(document, pair->key.line,
			     "unknown key '%.64s' in %s; the nearest known key is '%s'%s", name,
			     section->name, nearest_key(section, name), hint.text);
}

static int refuse_unknown_keys(const struct document *document, const struct section *section,
			       const struct value *mapping, const char *extra)
{
	const struct pair *first = NULL;

	for (size_t i = 0; i < mapping->size; i++) {
		const struct pair *pair = &mapping->pairs[i];
		const char *name = pair->key.text;

		if (has_key(section, name) || (extra && !strcmp(name, extra)) ||
		    (section == &top_section && (!strncmp(name, "x-", 2) || name[0] == '.')))
			continue;
		if (!first || pair->key.line < first->key.line)
			first = pair;
	}
	return first ? fail_unknown(document, section, first) : 0;
}

static int read_scalar(const struct key *key, const struct value *value, void *object,
		       struct error *err)
{
	const char *text = value->text;
	size_t size = value->size;

	if (value->type != VALUE_SCALAR)
		return failf(
			err,
			"expected a single value, not a %s; put text that begins with a bracket in quotes",
			value->type == VALUE_LIST ? "list" : "mapping");
	if (key->kind == &kind_bytes)
		return key_set_bytes(key, object, text, size, err);
	if (strlen(text) != size)
		return failf(err, "it holds a NUL character; remove that");
	if (key->kind == &kind_text)
		return key->kind->read(key, object, text, err);

	for (; size && isspace((unsigned char)*text); size--)
		text++;
	while (size && isspace((unsigned char)text[size - 1]))
		size--;
	if (size > (size_t)4 * HEALTH_MAX_PAYLOAD)
		return failf(err, "%zu bytes is too long", size);

	char trimmed[4 * HEALTH_MAX_PAYLOAD + 1];

	memcpy(trimmed, text, size);
	trimmed[size] = '\0';
	return key->kind->read(key, object, trimmed, err);
}

static int read_key(const struct document *document, const struct key *key, const struct pair *pair,
		    void *object)
{
	const struct value *value = &pair->value;

	if (key->kind == &kind_list)
		return 0;
	if (value_is_null(value)) {
		/*
		 * `null` asks for the default. An empty value is refused, since it usually comes
		 * from an unfilled template.
		 */
		if (value->size || key->section)
			return 0;
		return document_fail(document, pair->key.line,
				     "%s has no value; give one, or leave the key out", key->name);
	}
	if (key->applies_if && !key->applies_if->holds(object))
		return document_fail(document, pair->key.line,
				     "%s is for %s; change the type, or leave the key out",
				     key->name, key->applies_if->text);
	if (key->section) {
		if (value->type == VALUE_SCALAR && text_means_off(value->text))
			return 0;
		return read_section(document, key->section, value, key_field(key, object), false,
				    NULL);
	}
	if (!read_scalar(key, value, object, document->err))
		return 0;
	fail_within(document->err, "%s", key->name);
	return document_prefix_error(document, value->line);
}

int read_section(const struct document *document, const struct section *section,
		 const struct value *value, void *object, bool patch, const char *extra)
{
	struct pair only = { { .line = value->line, .text = section->keys->name }, *value };
	struct value mapping = *value;

	if (value->type == VALUE_SCALAR && section->has_short_form && !patch)
		mapping = (struct value){ .type = VALUE_MAPPING, .size = 1, .pairs = &only };
	if (mapping.type != VALUE_MAPPING)
		return document_fail(document, value->line,
				     "%s must be a mapping of keys to values, such as '%s: ...'",
				     section->name, section->keys->name);
	if (refuse_unknown_keys(document, section, &mapping, extra))
		return -1;
	for (const struct key *key = section->keys; key < section_end(section); key++) {
		const struct pair *pair = value_find(&mapping, key->name);

		if (!pair && patch)
			continue;
		if (key->required && (!pair || value_is_null(&pair->value)))
			return document_fail(document, pair ? pair->key.line : value->line,
					     "%s needs '%s'; give it a value", section->name,
					     key->name);
		key_reset(key, object);
		if (pair && read_key(document, key, pair, object))
			return -1;
	}
	return 0;
}
