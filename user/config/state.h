/* The state directory: what the daemon must still know after a restart. */
#pragma once

#include "config/types.h"

struct state {
	struct config *running;
	struct config *staged; /* NULL: none */
	uint64_t file_digest;  /* of the config file, when it was last loaded */
	bool node_drained;
};

enum state_result {
	STATE_LOADED,
	STATE_ABSENT,
	STATE_DAMAGED,
	STATE_TOO_NEW
};

uint64_t state_file_digest(const char *text, size_t size);

/* err is filled for STATE_DAMAGED and STATE_TOO_NEW. The file is never changed. */
enum state_result state_load(const char *directory, struct state *out, struct error *err);
/* Copies a damaged file to a name that nothing overwrites. Returns that path, to be freed. */
char *state_keep_damaged(const char *directory, struct error *err);
/* Atomic, and on disk when it returns. After a failure the old file is intact. */
int state_save(const char *directory, const struct state *state, struct error *err);

/* The file's contents, to be freed, and the way back from them. */
char *state_print(const struct state *state, size_t *size);
enum state_result state_parse(const char *text, size_t size, struct state *out, struct error *err);
