/* Reading, editing, comparing and writing configs. Every config that these return is valid. */
#pragma once

#include <jansson.h>

#include "config/types.h"

#define CONFIG_MAX_SIZE (32 << 20)

/* YAML or JSON. Errors begin with "name:line: ". */
struct config *config_parse(const char *text, size_t size, const char *name, struct error *err);
/*
 * The same for a config that a daemon has already accepted: the state file's, one recovered from
 * the kernel, or a config file that is unchanged since it was loaded. Neither CONFIG_MAX_SIZE nor
 * max-table-memory applies, so that an upgrade never refuses what is running.
 */
struct config *config_parse_accepted(const char *text, size_t size, const char *name,
				     struct error *err);
/* Reads a file of at most CONFIG_MAX_SIZE bytes. The caller frees it. */
char *config_read_file(const char *path, size_t *size, struct error *err);

/* config_parse() reads either result back as an equal config. */
char *config_to_yaml(const struct config *config);
json_t *config_to_json(const struct config *config);

enum edit_kind {
	EDIT_ADD_SERVICE, /* body: the service's keys, and its `name` */
	EDIT_DELETE_SERVICE,
	EDIT_ADD_BACKEND, /* body: the backend's keys */
	EDIT_SET_BACKEND, /* body: the keys to change */
	EDIT_DELETE_BACKEND,
};

struct edit {
	enum edit_kind kind;
	const char *service, *backend; /* a backend is given by address or by name */
	const char *body;	       /* JSON */
	size_t body_size;
};

/*
 * Returns a new config, or NULL. *not_found then says whether the cause is a missing service or
 * backend. Only the edited service is copied and validated.
 */
struct config *config_edit(const struct config *config, const struct edit *edit, bool *not_found,
			   struct error *err);

/* One sentence for each difference, as a JSON array of strings. */
json_t *config_diff(const struct config *from, const struct config *to);

/*
 * Fails, with the reason, if going from one config to the other moves flows to other slots, which
 * would break them: a new hash seed, or a new table size or hash for the same address, port and
 * protocol.
 */
int config_check_gentle(const struct config *from, const struct config *to, struct error *err);
