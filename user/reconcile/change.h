/* A request to change something, and the state that it leads to. */
#pragma once

#include <sys/queue.h>

#include "config/config.h"
#include "config/state.h"

enum change_kind {
	CHANGE_START,  /* to `state`; the kernel may hold anything */
	CHANGE_APPLY,  /* to the config in `text` */
	CHANGE_RELOAD, /* to the daemon's config file */
	CHANGE_STAGE,  /* `text` becomes the staged config; without it, that is forgotten */
	CHANGE_COMMIT,
	CHANGE_EDIT,
	CHANGE_NODE,   /* to `state.node_drained` */
	CHANGE_IMPORT, /* of the handover export in `text` */
	CHANGE_DETACH,
};

/* These are also the API's status codes. */
enum outcome {
	OUTCOME_DONE = 200,
	OUTCOME_BAD = 400,
	OUTCOME_NOT_FOUND = 404,
	OUTCOME_NEEDS_FORCE = 409,
	OUTCOME_FAILED = 500,
};

/* Takes the reference to `answer`, which is NULL unless the outcome is OUTCOME_DONE. */
typedef void change_done(void *context, enum outcome outcome, json_t *answer, const char *error);

struct change {
	TAILQ_ENTRY(change) link;
	enum change_kind kind;
	const char *text; /* the caller's, until `done` */
	size_t text_size;
	char *text_name;    /* for errors */
	struct edit edit;   /* its names are the change's own, and its body is like `text` */
	struct state state; /* a file_digest of 0 leaves that as it is */
	struct handover_export *import;
	bool dry_run, force;
	bool saved;	/* CHANGE_START: the state is on disk already */
	bool abandoned; /* nobody waits for the answer */
	change_done *done;
	void *context;
};

struct change *change_new(enum change_kind kind, change_done *done, void *context);
void change_free(struct change *change);

/* Whether it replaces the whole running config. */
bool change_is_whole(const struct change *change);
/* Whether it has text or a file to parse, which may take seconds. */
bool change_needs_reading(const struct change *change);
/* Does that. It changes nothing but the change, so another thread may call it. */
int change_read(struct change *change, const char *config_path, const struct state *now,
		struct error *err);
/* Works out the next state, which shares what it can with `now`. */
enum outcome change_propose(struct change *change, const struct state *now, struct state *next,
			    struct error *err);

/* Frees the configs of `state` that `other` does not have too. */
void state_release(struct state *state, const struct state *other);
