/* A request to change something. The reconciler takes them one at a time. */
#pragma once

#include "config/config.h"
#include "daemon/daemon.h"

enum change_kind {
	CHANGE_START, /* to `state`; the kernel may hold anything */
	CHANGE_APPLY, /* to `state.running` */
	CHANGE_STAGE, /* likewise, as the staged config; NULL forgets that */
	CHANGE_COMMIT,
	CHANGE_EDIT,
	CHANGE_NODE, /* to `state.node_drained` */
	CHANGE_IMPORT,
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

struct change {
	TAILQ_ENTRY(change) link;
	enum change_kind kind;
	struct state state; /* a file_digest of 0 leaves that as it is */
	struct edit edit;   /* its strings are the change's own */
	struct snapshot *snapshot;
	bool dry_run, force;
	bool saved; /* CHANGE_START: the state is on disk already */
	/* Takes the reference to result, which is NULL unless the outcome is OUTCOME_DONE. */
	void (*done)(void *context, enum outcome outcome, json_t *result, const char *error);
	void *context;
};

struct change *change_new(enum change_kind kind,
			  void (*done)(void *, enum outcome, json_t *, const char *),
			  void *context);
void change_free(struct change *change);

/* The state that the change leads to. It shares what it can with the daemon's. */
enum outcome change_propose(struct change *change, const struct state *now, struct state *next,
			    struct error *err);
/* Frees the configs of `state` that `other` does not have too. */
void state_release(struct state *state, const struct state *other);
/* A sentence for each difference. */
json_t *state_diff(const struct state *from, const struct state *to);
