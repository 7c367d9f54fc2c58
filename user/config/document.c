/* libyaml's own loader has no limits and no merge keys, so the tree is built from its events. */
#include "config/document.h"

#include <jansson.h>
#include <stdlib.h>
#include <string.h>

#include "config/syntax.h"
#include "config/text.h"
#include "util/base.h"
#include "util/must.h"

#define BLOCK_SIZE (64 << 10)

struct block {
	struct block *next;
	size_t free;
	char bytes[];
};

struct anchor {
	struct value value;
	size_t value_count; /* including those of its aliases */
};

struct builder {
	struct document *document;
	const char *text;
	yaml_parser_t parser;
	json_t *anchors; /* name to the address of a struct anchor */
	size_t anchor_count, value_count;
	struct value *stack; /* the entries so far of each list and mapping that is still open */
	size_t height, capacity;
};

static void *allocate(struct document *document, size_t size)
{
	size = roundup(size, sizeof(void *));
	if (!document->blocks || document->blocks->free < size) {
		size_t room = size > BLOCK_SIZE / 8 ? size : BLOCK_SIZE;
		struct block *block = xcalloc(1, sizeof(*block) + room);

		block->next = document->blocks;
		block->free = room;
		document->blocks = block;
	}
	document->blocks->free -= size;
	return document->blocks->bytes + document->blocks->free;
}

static void *copy_into(struct document *document, const void *bytes, size_t size, size_t room)
{
	void *copy = allocate(document, room);

	return size ? memcpy(copy, bytes, size) : copy;
}

static void push(struct builder *builder, struct value value)
{
	if (builder->height == builder->capacity) {
		builder->capacity = MAX(64, 2 * builder->capacity);
		builder->stack = xreallocarray(builder->stack, builder->capacity, sizeof(value));
	}
	builder->stack[builder->height++] = value;
}

static int count_values(struct builder *builder, size_t value_count, uint32_t line)
{
	builder->value_count += value_count;
	if (builder->value_count <= DOCUMENT_MAX_VALUES)
		return 0;
	return document_fail(
		builder->document, line,
		"too large: with aliases expanded there are more than %d values, which is the limit",
		DOCUMENT_MAX_VALUES);
}

static int next_event(struct builder *builder, yaml_event_t *event)
{
	if (yaml_parser_parse(&builder->parser, event))
		return 0;
	return document_prefix_error(
		builder->document,
		syntax_explain(&builder->parser, builder->text, builder->document->err));
}

static bool is_merge_key(const struct value *key)
{
	return key->plain && !strcmp(key->text, "<<");
}

/* Among equal keys, the one that was pushed first comes first. */
static int compare_pairs(const void *left, const void *right)
{
	const struct pair *a = *(const struct pair *const *)left;
	const struct pair *b = *(const struct pair *const *)right;

	return strcmp(a->key.text, b->key.text) ?: (a > b) - (a < b);
}

static int push_merged(struct builder *builder, struct value from, uint32_t line)
{
	bool several = from.type == VALUE_LIST;

	for (size_t i = 0; i < (several ? from.size : 1); i++) {
		const struct value *mapping = several ? &from.items[i] : &from;

		if (mapping->type != VALUE_MAPPING)
			return document_fail(
				builder->document, line,
				"'<<' merges mappings; write <<: *NAME or <<: [*A, *B]");
		if (count_values(builder, mapping->size, line))
			return -1;
		for (size_t j = 0; j < mapping->size; j++) {
			push(builder, mapping->pairs[j].key);
			push(builder, mapping->pairs[j].value);
		}
	}
	return 0;
}

/* The first `own_count` pairs were written in the mapping itself, and win over the merged ones. */
static int sort_pairs(struct builder *builder, size_t base, size_t own_count, struct value *out)
{
	const struct pair *pairs = (const struct pair *)(builder->stack + base), *previous = NULL;
	size_t count = (builder->height - base) / 2;
	const struct pair **order = xcalloc(count, sizeof(void *));
	struct pair *sorted = allocate(builder->document, count * sizeof(*sorted));
	int result = 0;

	for (size_t i = 0; i < count; i++)
		order[i] = &pairs[i];
	qsort(order, count, sizeof(void *), compare_pairs);
	out->pairs = sorted;
	for (size_t i = 0; i < count && !result; i++) {
		const struct pair *pair = order[i];
		bool again = previous && !strcmp(previous->key.text, pair->key.text);

		if (again && pair < pairs + own_count)
			result = document_fail(
				builder->document, pair->key.line,
				"duplicate key '%.255s', first given on line %u; keep one of them",
				pair->key.text, previous->key.line);
		if (!again && !is_merge_key(&pair->key))
			sorted[out->size++] = *pair;
		previous = pair;
	}
	free(order);
	return result;
}

static int close_mapping(struct builder *builder, size_t base, struct value *out)
{
	size_t end = builder->height;

	for (size_t i = base; i < end; i += 2) {
		struct value key = builder->stack[i];

		if (key.type != VALUE_SCALAR || strlen(key.text) != key.size)
			return document_fail(
				builder->document, key.line,
				"a key must be simple text; look for a doubled brace or an unfilled template");
		if (is_merge_key(&key) && push_merged(builder, builder->stack[i + 1], key.line))
			return -1;
	}
	return end == base ? 0 : sort_pairs(builder, base, (end - base) / 2, out);
}

static int build(struct builder *builder, const yaml_event_t *event, int depth, struct value *out);

static int build_collection(struct builder *builder, int depth, struct value *out)
{
	size_t base = builder->height;
	size_t limit = out->type == VALUE_MAPPING ? 2 * DOCUMENT_MAX_ENTRIES : DOCUMENT_MAX_ENTRIES;
	yaml_event_t event;
	int result;

	if (depth == DOCUMENT_MAX_DEPTH)
		return document_fail(builder->document, out->line,
				     "nested too deeply: the limit is %d levels",
				     DOCUMENT_MAX_DEPTH);
	while (!(result = next_event(builder, &event)) && event.type != YAML_SEQUENCE_END_EVENT &&
	       event.type != YAML_MAPPING_END_EVENT) {
		struct value entry;

		result = build(builder, &event, depth + 1, &entry);
		yaml_event_delete(&event);
		if (result)
			return -1;
		if (builder->height - base == limit)
			return document_fail(
				builder->document, entry.line,
				"too many entries in one list or mapping: the limit is %d",
				DOCUMENT_MAX_ENTRIES);
		push(builder, entry);
	}
	if (!result && out->type == VALUE_MAPPING) {
		result = close_mapping(builder, base, out);
	} else if (!result && builder->height > base) {
		size_t size = (builder->height - base) * sizeof(*out);

		out->size = builder->height - base;
		out->items = copy_into(builder->document, builder->stack + base, size, size);
	}
	builder->height = base;
	return result;
}

static int build_alias(struct builder *builder, const char *name, struct value *out)
{
	const json_t *found = json_object_get(builder->anchors, name);
	const struct anchor *anchor = (const struct anchor *)(intptr_t)json_integer_value(found);
	uint32_t line = out->line;

	if (!anchor)
		return document_fail(
			builder->document, line,
			"the alias *%.64s has no anchor; &%.64s must be complete before it", name,
			name);
	*out = anchor->value;
	out->line = line;
	out->anchored = false;
	return count_values(builder, anchor->value_count, line);
}

/* An anchor is known only once its value has ended, so no value can hold itself. */
static int add_anchor(struct builder *builder, const yaml_char_t *name, struct anchor anchor)
{
	if (++builder->anchor_count > DOCUMENT_MAX_ANCHORS)
		return document_fail(builder->document, anchor.value.line,
				     "too many anchors: the limit is %d", DOCUMENT_MAX_ANCHORS);

	void *kept = copy_into(builder->document, &anchor, sizeof(anchor), sizeof(anchor));

	json_object_set_new(builder->anchors, (const char *)name, json_integer((intptr_t)kept));
	return 0;
}

static int build(struct builder *builder, const yaml_event_t *event, int depth, struct value *out)
{
	const yaml_char_t *anchor, *tag;
	size_t value_count = builder->value_count;

	*out = (struct value){ .line = event->start_mark.line + 1 };
	if (event->type == YAML_ALIAS_EVENT)
		return build_alias(builder, (const char *)event->data.alias.anchor, out);
	if (event->type == YAML_SCALAR_EVENT) {
		anchor = event->data.scalar.anchor;
		tag = event->data.scalar.tag;
		out->plain = event->data.scalar.style == YAML_PLAIN_SCALAR_STYLE && !tag;
		out->size = event->data.scalar.length;
		out->text = copy_into(builder->document, event->data.scalar.value, out->size,
				      out->size + 1);
	} else if (event->type == YAML_SEQUENCE_START_EVENT) {
		anchor = event->data.sequence_start.anchor;
		tag = event->data.sequence_start.tag;
		out->type = VALUE_LIST;
	} else {
		anchor = event->data.mapping_start.anchor;
		tag = event->data.mapping_start.tag;
		out->type = VALUE_MAPPING;
	}
	if (tag && !syntax_knows_tag((const char *)tag))
		return document_fail(
			builder->document, out->line,
			"the tag '%.64s' means nothing here; remove it, or put text that begins with '!' in quotes",
			(const char *)tag);
	if (count_values(builder, 1, out->line) ||
	    (out->type != VALUE_SCALAR && build_collection(builder, depth, out)))
		return -1;
	out->anchored = anchor;
	return anchor ? add_anchor(builder, anchor,
				   (struct anchor){ *out, builder->value_count - value_count })
		      : 0;
}

/* Generators leave empty documents around the real one, and those are harmless. */
static int build_root(struct builder *builder, const yaml_event_t *event)
{
	struct document *document = builder->document;
	struct value root;

	if (build(builder, event, 0, &root))
		return -1;
	if (value_is_null(&root))
		return 0;
	if (!value_is_null(&document->root))
		return document_fail(
			document, root.line,
			"a second document begins here; remove the '---' and join the two");
	document->root = root;
	return 0;
}

static int build_stream(struct builder *builder)
{
	yaml_event_t event;
	int result;

	while (!(result = next_event(builder, &event)) && event.type != YAML_STREAM_END_EVENT) {
		if (event.type != YAML_STREAM_START_EVENT &&
		    event.type != YAML_DOCUMENT_START_EVENT &&
		    event.type != YAML_DOCUMENT_END_EVENT)
			result = build_root(builder, &event);
		yaml_event_delete(&event);
		if (result)
			break;
	}
	return result;
}

int document_parse(struct document *document, const char *bytes, size_t size)
{
	char *text = text_decode(bytes, size, &size, document->name ?: "request", document->err);
	struct builder builder = { .document = document, .text = text };
	uint32_t line;
	int result;

	document->root = (struct value){ .plain = true, .line = 1, .text = "" };
	if (!text)
		return -1;
	if (syntax_prepare(text, &line, document->err)) {
		free(text);
		return document_prefix_error(document, line);
	}
	builder.anchors = must(json_object());
	yaml_parser_initialize(&builder.parser);
	yaml_parser_set_input_string(&builder.parser, (const yaml_char_t *)text, strlen(text));
	result = build_stream(&builder);
	yaml_parser_delete(&builder.parser);
	json_decref(builder.anchors);
	free(builder.stack);
	free(text);
	return result;
}

void document_free(struct document *document)
{
	while (document->blocks) {
		struct block *block = document->blocks;

		document->blocks = block->next;
		free(block);
	}
}

int document_prefix_error(const struct document *document, uint32_t line)
{
	if (document->service)
		fail_within(document->err, "service %s", document->service);
	return document->name ? fail_within(document->err, "%.400s:%u", document->name, line) : -1;
}

bool value_is_null(const struct value *value)
{
	return value->plain &&
	       (!value->size || !strcmp(value->text, "~") || !strcasecmp(value->text, "null"));
}

static int compare_key(const void *key, const void *pair)
{
	return strcmp(key, ((const struct pair *)pair)->key.text);
}

const struct pair *value_find(const struct value *mapping, const char *key)
{
	if (mapping->type != VALUE_MAPPING || !mapping->size)
		return NULL;
	return bsearch(key, mapping->pairs, mapping->size, sizeof(struct pair), compare_key);
}
