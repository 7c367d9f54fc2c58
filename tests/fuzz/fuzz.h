/* What the fuzz targets share. */
#pragma once

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "config/config.h"
#include "config/text.h"
#include "util/utf8.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define require(condition) ((condition) ? (void)0 : broken(__FILE__, __LINE__, #condition))

static inline __attribute__((noreturn)) void broken(const char *file, int line, const char *what)
{
	fprintf(stderr, "%s:%d: %s does not hold\n", file, line, what);
	abort();
}

/* An error goes into logs, terminals and JSON as it is. */
static inline void require_sound(const struct error *err, const char *prefix)
{
	struct error clean = *err;

	utf8_make_printable(clean.text);
	require(err->text[0] && !strcmp(clean.text, err->text));
	require(!strncmp(err->text, prefix, strlen(prefix)));
}

static inline void require_diff_agrees(const struct config *a, const struct config *b)
{
	json_t *lines = config_diff(a, b);

	require(!json_array_size(lines) == config_equal(a, b));
	json_decref(lines);
}

static inline struct config *parse_valid(const char *text)
{
	struct error err;
	struct config *config = config_parse(text, strlen(text), "valid", &err);

	if (!config)
		broken(text, 0, err.text);
	return config;
}

static inline void require_round_trip(const struct config *config)
{
	json_t *json = config_to_json(config);
	char *texts[] = { config_to_yaml(config), json_dumps(json, JSON_COMPACT),
			  json_dumps(json, JSON_ENSURE_ASCII) };

	for (size_t i = 0; i < ARRAY_SIZE(texts); i++) {
		struct config *again = parse_valid(texts[i]);

		require(config_equal(config, again));
		config_free(again);
		free(texts[i]);
	}
	json_decref(json);
}

/* For edits and diffs to start from. */
static inline const struct config *base_config(void)
{
	static struct config *config;

	if (!config)
		config = parse_valid(
			"{interfaces: eth0, services: {"
			"web: {address: 198.51.100.1, port: 443, protocol: tcp, table-size: 3,"
			" health: https, backends: [192.0.2.11, {address: 192.0.2.12, name: b}]},"
			"dns: {address: '2001:db8::53', port: 53, protocol: udp, health: udp}}}");
	return config;
}
