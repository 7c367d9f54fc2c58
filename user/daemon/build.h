/*
 * Builds tables, on every core and away from the event loop. A job is made and finished on the
 * loop's thread; in between it reads only what the loop leaves alone meanwhile.
 */
#pragma once

#include "daemon/service.h"

/* The backends that share a table, in the order in which the algorithm is given them. */
struct lineup {
	struct live_backend **backends;
	struct fill *fill; /* NULL if there are none */
	size_t count;
};

struct job {
	struct revision *revision;
	struct handover_rules rules;
	struct lineup current, coming;
	struct slot_record *imported; /* freed with the job */
	size_t import_count;
	bool compact; /* swap even if all that differs is the table's form */

	struct table old, next;
	struct plan plan;
	bool swap;
	bool is_compact; /* the table that the service ends up with */
};

struct batch {
	const struct dataplane *dataplane;
	struct job *jobs;
	size_t count;
	void *fills; /* a tsearch() tree: equal sets of backends are computed once */
	bool dry_run, failed;
	struct error err;
};

/* For a revision whose standings have been assessed. The job moves when another is added. */
struct job *batch_add(struct batch *batch, struct revision *revision);
/* Makes the new tables, and changes nothing that packets see. */
int batch_build(struct batch *batch, struct error *err);
/* Also removes the tables of the given services. Returns the number swapped, or -1. */
ssize_t batch_swap(struct batch *batch, const uint32_t *removed, size_t removed_count,
		   struct error *err);
void batch_clear(struct batch *batch);

/* Sets the `slots` of the job's backends, and returns a hash of which address has which slots. */
uint64_t job_tally(const struct job *job);
