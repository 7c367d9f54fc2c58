/*
 * The steps of one change. Whatever can fail comes before it is decided, so it is applied whole or
 * not at all. The reconciler goes on following health and netlink through all of them.
 */
#pragma once

#include "dataplane/flows.h"
#include "model/transition.h"
#include "reconcile/changes.h"
#include "sync/handover_export.h"

/* A change under way. While a worker runs one of its steps, the loop leaves it alone. */
struct attempt {
	const struct changes_parts *parts;
	struct change *change;
	enum outcome outcome;
	struct error err;
	bool decided; /* it is on disk, and can no longer be refused */

	struct state next;
	struct transition transition;
	struct imported_flows import;
	struct batch batch;
	struct flow_move *flow_move;
	bool moves_flows, saves, prepared_hooks;

	size_t done_so_far; /* by a step that works in slices */
	uint64_t deadline;  /* of a step that waits */
	json_t *attached, *sentences, *answer;
	uint64_t build_us, save_us;
};

enum step_result {
	STEP_DONE,  /* which is a refusal if it has set the outcome */
	STEP_AGAIN, /* in the next turn of the loop */
	STEP_WAIT,  /* until the reconciler has made progress, or the deadline, if there is one */
};

struct step {
	enum step_result (*run)(struct attempt *attempt);
	bool (*is_needed)(const struct attempt *attempt); /* NULL: always */
	bool is_slow; /* a worker runs it, so it may only compute, or write the state file */
};

/* In order. The last has no `run`. */
extern const struct step change_steps[];

/* After the last step, or a refusal. */
void attempt_end(struct attempt *attempt);
