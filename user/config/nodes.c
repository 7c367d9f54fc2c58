#include "config/nodes.h"

#include <search.h>
#include <stdlib.h>
#include <string.h>

#include "config/file.h"
#include "config/text.h"
#include "util/list.h"
#include "util/utf8.h"

#define DIGITS "0123456789"
#define BLANKS " \t\f\v"
#define MAX_NAME 1024
#define MAX_FILE_SIZE (256 << 20)

/*
 * Text pasted from a page or a sheet brings spaces that only look like ASCII's, or do not show at
 * all. Left in a name, one would change its hash, and so where every key goes.
 */
static void blank_unicode_spaces(char *text)
{
	static const char *const spaces[] = { "\u00a0", "\u2002", "\u2003", "\u2007",
					      "\u2009", "\u200b", "\u200e", "\u200f",
					      "\u202f", "\u2060", "\u3000", "\ufeff" };

	for (; *text; text++)
		for (size_t i = 0; *text & 0x80 && i < ARRAY_SIZE(spaces); i++)
			if (!strncmp(text, spaces[i], strlen(spaces[i])))
				memset(text, ' ', strlen(spaces[i]));
}

/* Returns NULL at the end of the line, and at a word that begins a comment. */
static char *take_word(char **line)
{
	char *word = *line ? *line + strspn(*line, BLANKS) : NULL;

	if (!word || !*word || *word == '#')
		return NULL;
	*line = word;
	return strsep(line, BLANKS);
}

static bool is_number(const char *word)
{
	return !word[strspn(word, DIGITS)];
}

static int validate_name(const char *name, bool has_weight, struct error *err)
{
	size_t length = strlen(name);
	const char *separator = strpbrk(name, ",;");
	char printable[MAX_NAME + 1];

	if (length > MAX_NAME)
		return failf(err, "the name is longer than %d bytes", MAX_NAME);
	utf8_make_printable(memcpy(printable, name, length + 1));
	if (strcmp(printable, name) != 0)
		return failf(err, "the name '%s' has a control character; remove it", printable);
	if (length > 1 && name[0] == '"' && name[length - 1] == '"')
		return failf(err, "the name %s is in quotes; remove them", name);
	if (separator && (!separator[1] || (!has_weight && is_number(separator + 1))))
		return failf(err,
			     "'%s' looks like CSV; write NAME WEIGHT with no '%c' between them",
			     name, *separator);
	return 0;
}

/* Leaves node->name NULL if the line has no node. */
static int parse_line(char *line, struct shunt_node *node, struct error *err)
{
	const char *name = take_word(&line);
	const char *weight = take_word(&line);
	const char *extra = take_word(&line);

	*node = (struct shunt_node){ name, 1 };
	if (!name)
		return 0;
	if (validate_name(name, weight, err))
		return -1;
	if (!weight)
		return 0;

	unsigned long value = strtoul(weight, NULL, 10);

	if (!is_number(weight) || value > SHUNT_MAX_WEIGHT)
		return failf(err,
			     "bad weight '%.40s' for '%.100s'; use a whole number from 0 to %u",
			     weight, name, SHUNT_MAX_WEIGHT);
	if (extra)
		return failf(err, "'%.40s' follows the weight; a line is NAME [WEIGHT] [# COMMENT]",
			     extra);
	node->weight = value;
	return 0;
}

static int compare_names(const void *a, const void *b)
{
	return strcmp(a, b);
}

static void keep_name(void *name)
{
	(void)name;
}

/* `seen` is a tree of the names so far. */
static int add_node(struct nodes *nodes, struct shunt_node node, unsigned int line, void **seen,
		    struct error *err)
{
	const char **first = tsearch(node.name, seen, compare_names);

	if (!first)
		return failf(err, "out of memory");
	for (size_t i = 0; *first != node.name && i < nodes->count; i++)
		if (nodes->at[i].name == *first)
			return failf(err, "duplicate node '%.100s', which line %u has already",
				     node.name, nodes->lines[i]);
	if (nodes->count == SHUNT_MAX_NODES)
		return failf(err, "there are more than %u nodes", SHUNT_MAX_NODES);
	nodes->at = array_grow(nodes->at, nodes->count, sizeof(*nodes->at));
	nodes->lines = array_grow(nodes->lines, nodes->count, sizeof(*nodes->lines));
	nodes->at[nodes->count] = node;
	nodes->lines[nodes->count++] = line;
	return 0;
}

static int parse_lines(struct nodes *nodes, const char *file, struct error *err)
{
	char *rest = nodes->text;
	void *seen = NULL;
	int status = 0;

	for (unsigned int line = 1; rest && !status; line++) {
		struct shunt_node node;

		if (parse_line(strsep(&rest, "\n"), &node, err) ||
		    (node.name && add_node(nodes, node, line, &seen, err)))
			status = fail_within(err, "%s:%u", file, line);
	}
	tdestroy(seen, keep_name);
	return status;
}

static int validate_some_weight(const struct nodes *nodes, const char *file, struct error *err)
{
	if (!nodes->count)
		return failf(err,
			     "%s:1: no nodes: the list is empty; write one NAME [WEIGHT] a line",
			     file);
	for (size_t i = 0; i < nodes->count; i++)
		if (nodes->at[i].weight)
			return 0;
	return failf(err, "%s:%u: every node has weight 0; give at least one a weight", file,
		     nodes->lines[0]);
}

int nodes_parse(const char *bytes, size_t size, const char *file, struct nodes *out,
		struct error *err)
{
	*out = (struct nodes){ .text = text_decode(bytes, size, &size, file, err) };
	if (!out->text)
		return -1;
	blank_unicode_spaces(out->text);
	if (parse_lines(out, file, err) || validate_some_weight(out, file, err)) {
		nodes_free(out);
		return -1;
	}
	return 0;
}

int nodes_read(const char *path, struct nodes *out, struct error *err)
{
	size_t size;
	char *bytes = file_read(path, MAX_FILE_SIZE, &size, err);

	*out = (struct nodes){ 0 };

	int status = bytes ? nodes_parse(bytes, size, path, out, err) : -1;

	free(bytes);
	return status;
}

void nodes_free(struct nodes *nodes)
{
	free(nodes->at);
	free(nodes->lines);
	free(nodes->text);
	*nodes = (struct nodes){ 0 };
}
