/* Runs changes one at a time, in the order of their arrival. */
#pragma once

#include "reconcile/change.h"
#include "reconcile/reconciler.h"

/* What a config sets up outside the reconciler: the metrics listener. */
struct config_hooks {
	/* Gets ready for the next config, or refuses it. `now` is NULL at start-up. */
	int (*prepare)(void *context, const struct config *now, const struct config *next,
		       struct error *err);
	/* Follows every `prepare`, with the config that is in force from here on, if any. */
	void (*finish)(void *context, const struct config *running, bool accepted);
	void *context;
};

/* They outlast the changes. Only changes write to `state`. */
struct changes_parts {
	struct reconciler_parts kernel;
	struct reconciler *reconciler;
	struct state *state;
	const char *config_path, *state_directory;
	struct config_hooks hooks;
};

struct changes;

struct changes *changes_open(const struct changes_parts *parts);
/*
 * Refuses every change that can still be refused, from now on. It runs the event loop until one
 * that cannot has ended.
 */
void changes_stop(struct changes *changes);
void changes_close(struct changes *changes);

/* Takes the change. Its `done` is called from the loop, or at once after changes_stop(). */
void changes_submit(struct changes *changes, struct change *change);
/* Nobody waits for the answer any more. A dry run ends early; a real change goes on. */
void changes_abandon(struct changes *changes, struct change *change);
