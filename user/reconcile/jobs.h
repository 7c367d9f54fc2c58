/*
 * Builds tables on every core. A job is made, published and freed on the event loop. In between,
 * a worker computes it from its spec and the table in force, and changes nothing else.
 */
#pragma once

#include <pthread.h>

#include "dataplane/tables.h"
#include "model/table_spec.h"

/* From so many jobs on, a batch reuses its memory, and leaves the heap worth trimming. */
#define LARGE_BATCH 32

enum job_state {
	JOB_NOT_STARTED,
	JOB_BUILT,
	JOB_FAILED
};

struct job {
	struct table_spec *spec;
	bool compacts; /* it keeps the owners of the table in force, and only changes its form */
	struct fill *current, *coming;

	/* What comes of it. */
	enum job_state state;
	struct handover_result result;
	struct table_map *map; /* NULL if the table in force will do */
	enum table_form form;  /* of the table that the pool ends up with */
	uint32_t *slots;       /* for each of spec->current's backends */
	uint64_t digest;       /* of which address has which slots */
};

struct batch {
	const struct dataplane *dataplane;
	bool dry_run;	     /* make no map */
	bool all_or_nothing; /* give up at the first failure */
	/* Unless NULL: no job starts while another thread holds this. */
	pthread_mutex_t *yield_to;

	struct list jobs;
	void *fills; /* a tsearch() tree: equal lineups are computed once */
	bool cancelled, failed;
	struct error err; /* the first */
};

/* Takes the spec. */
struct job *batch_add(struct batch *batch, struct table_spec *spec, bool compacts);
void batch_build(struct batch *batch);
/* Any thread may call it. No further job starts. */
void batch_cancel(struct batch *batch);
bool batch_is_cancelled(const struct batch *batch);
/* Frees the jobs too, but for those whose place in the list has been set to NULL. */
void batch_clear(struct batch *batch);
void job_free(struct job *job);
