/* The config as YAML, laid out as a person would write it. */
#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <yaml.h>

#include "config/config.h"
#include "config/print.h"
#include "util/must.h"

#define DIGITS "0123456789"

/* Whether every YAML 1.1 and 1.2 reader takes the text for a string when it has no quotes. */
static bool is_safe_unquoted(const char *text)
{
	static const char *const words[] = { "y",   "n",    "yes",   "no",  "on",
					     "off", "true", "false", "null" };
	const char *rest = text + strspn(text, DIGITS);

	for (size_t i = 0; i < ARRAY_SIZE(words); i++)
		if (!strcasecmp(text, words[i]))
			return false;
	if (isalpha((unsigned char)text[0]) || text[0] == '/')
		return true;
	/* Durations and addresses begin with a digit, and are common enough to go bare. */
	return rest > text && ((*rest && strchr("dhms", *rest)) || strstr(text, "::") ||
			       strchr(text, '.') != strrchr(text, '.'));
}

static void emit(yaml_emitter_t *emitter, yaml_event_t *event)
{
	/*
	 * The events are well formed and the output is in memory, so this fails only when memory
	 * runs out.
	 */
	if (!yaml_emitter_emit(emitter, event))
		abort();
}

static void emit_scalar(yaml_emitter_t *emitter, const char *text, bool bare)
{
	yaml_event_t event;

	bare = bare && !strpbrk(text, "\t\r\n");
	yaml_scalar_event_initialize(&event, NULL, NULL, (const yaml_char_t *)text, -1, true, true,
				     bare ? YAML_ANY_SCALAR_STYLE
					  : YAML_DOUBLE_QUOTED_SCALAR_STYLE);
	emit(emitter, &event);
}

static void emit_value(yaml_emitter_t *emitter, json_t *json, int depth);

static void emit_list(yaml_emitter_t *emitter, json_t *json, int depth)
{
	bool one_line = depth == 1; /* interfaces */
	yaml_event_t event;

	yaml_sequence_start_event_initialize(&event, NULL, NULL, true,
					     one_line ? YAML_FLOW_SEQUENCE_STYLE
						      : YAML_BLOCK_SEQUENCE_STYLE);
	emit(emitter, &event);
	for (size_t i = 0; i < json_array_size(json); i++)
		emit_value(emitter, json_array_get(json, i), depth + 1);
	yaml_sequence_end_event_initialize(&event);
	emit(emitter, &event);
}

static void emit_mapping(yaml_emitter_t *emitter, json_t *json, int depth)
{
	bool one_line = depth > 2; /* what a service holds */
	yaml_event_t event;
	const char *key;
	json_t *value;

	yaml_mapping_start_event_initialize(&event, NULL, NULL, true,
					    one_line ? YAML_FLOW_MAPPING_STYLE
						     : YAML_BLOCK_MAPPING_STYLE);
	emit(emitter, &event);
	json_object_foreach(json, key, value) {
		emit_scalar(emitter, key, is_safe_unquoted(key));
		emit_value(emitter, value, depth + 1);
	}
	yaml_mapping_end_event_initialize(&event);
	emit(emitter, &event);
}

static void emit_value(yaml_emitter_t *emitter, json_t *json, int depth)
{
	char number[32];

	if (json_is_object(json)) {
		emit_mapping(emitter, json, depth);
	} else if (json_is_array(json)) {
		emit_list(emitter, json, depth);
	} else if (json_is_string(json)) {
		emit_scalar(emitter, json_string_value(json),
			    is_safe_unquoted(json_string_value(json)));
	} else if (json_is_boolean(json)) {
		emit_scalar(emitter, json_is_true(json) ? "true" : "false", true);
	} else {
		snprintf(number, sizeof(number), "%.10g", json_number_value(json));
		emit_scalar(emitter, number, true);
	}
}

char *config_to_yaml(const struct config *config)
{
	json_t *json = print_config(config, true);
	yaml_emitter_t emitter;
	yaml_event_t event;
	char *text;
	size_t size;
	FILE *out = must(open_memstream(&text, &size));

	if (!yaml_emitter_initialize(&emitter))
		abort();
	yaml_emitter_set_output_file(&emitter, out);
	yaml_emitter_set_unicode(&emitter, true);
	yaml_emitter_set_width(&emitter, -1);
	yaml_stream_start_event_initialize(&event, YAML_UTF8_ENCODING);
	emit(&emitter, &event);
	yaml_document_start_event_initialize(&event, NULL, NULL, NULL, true);
	emit(&emitter, &event);
	emit_value(&emitter, json, 0);
	yaml_document_end_event_initialize(&event, true);
	emit(&emitter, &event);
	yaml_emitter_flush(&emitter);
	yaml_emitter_delete(&emitter);
	json_decref(json);
	if (fclose(out))
		abort();
	return text;
}
