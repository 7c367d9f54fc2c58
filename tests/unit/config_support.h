/* What the config tests share. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "config/config.h"

#define TOP "interfaces: [eth0]\n"
/* A service on line 3, with `more` on line 4. */
#define WEB_ON(vip, more) TOP "services:\n  web: {" vip ",\n    " more "}\n"
#define WEB(more) WEB_ON("address: 198.51.100.1, port: 80, protocol: tcp", more)

static inline struct config *parse_bytes(const char *text, size_t size)
{
	struct error err;
	struct config *config = config_parse(text, size, "f", &err);

	if (!config) {
		fail_msg("%s\nin:\n%.2000s", err.text, text);
		abort();
	}
	return config;
}

static inline struct config *parse(const char *text)
{
	return parse_bytes(text, strlen(text));
}

/* Takes the config. */
static inline void assert_means(struct config *config, const char *text)
{
	struct config *wanted = parse(text);

	if (!config_equal(config, wanted))
		fail_msg("got:\n%s\nwanted:\n%s", config_to_yaml(config), config_to_yaml(wanted));
	config_free(wanted);
	config_free(config);
}

static inline void assert_says(const struct error *err, const char *words)
{
	if (!strstr(err->text, words))
		fail_msg("\"%s\" lacks \"%s\"", err->text, words);
}

/* Every key, away from its default. */
static inline struct config *parse_everything(void)
{
	struct error err;
	size_t size;
	char *text = config_read_file("tests/fixtures/everything.yaml", &size, &err);

	assert_non_null(text);

	struct config *config = parse_bytes(text, size);

	free(text);
	return config;
}
