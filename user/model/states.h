/* The states of backends and pools. plan.c makes every transition that is listed here. */
#pragma once

#include "util/base.h"

/* Whether the backend has a next hop. */
enum reach {
	REACH_PENDING,
	REACH_YES,
	REACH_NO
};

/* Of its health check. A backend with no check has passed. */
enum verdict {
	VERDICT_PENDING,
	VERDICT_PASSED,
	VERDICT_FAILED
};

/*
 * A backend has a claim, and so keeps the flows that it has, in every state but DOWN. The kernel
 * stores these numbers for the next daemon: add at the end only.
 *
 *   any            -> UP         it has a next hop and passes its check
 *   UP             -> SUSPECT    it no longer does
 *   SUSPECT        -> IN_OUTAGE  most of the pool is failing too, or this host lost a link
 *   SUSPECT        -> IN_GRACE   enough of the others have answered since it failed
 *   IN_GRACE       -> DOWN       another backend has been up for `fail-grace`
 *   IN_OUTAGE      -> DOWN       another has been up for as long as this one may need to return
 *   any but UP     -> DOWN       once another is up: UDP with no `fail-grace`, or no handover
 *   DOWN           -> IN_OUTAGE  all are down, and `when-all-down: use-all` gives it flows
 */
enum backend_state {
	BACKEND_DOWN,
	BACKEND_UP,
	BACKEND_SUSPECT,
	BACKEND_IN_GRACE,
	BACKEND_IN_OUTAGE,
	BACKEND_STATES
};

/* What the planner says of one backend. */
struct backend_plan {
	enum backend_state state;
	enum reach reach;
	enum verdict verdict;
	bool in_table;	/* it gets new flows */
	bool coming;	/* it would, under the staged config */
	bool withheld;	/* `when-all-down: drop`: it has a claim, but gets no packet */
	uint64_t since; /* when it failed, or when another backend came up if that was later */
};

/*
 * The first condition that applies is the pool's:
 *
 *   CUT_OFF       no backend has a next hop, and some have a claim. The table stays as it was
 *   RECONNECTING  after CUT_OFF, until all are back or have had the time to be. Likewise
 *   SERVING       a backend that takes new flows is up
 *   ALL_DOWN      those that could take new flows fail their check, so `when-all-down` applies
 *   EMPTY         there are none, or they are all draining, unreachable or yet to answer
 */
enum pool_condition {
	POOL_EMPTY,
	POOL_SERVING,
	POOL_ALL_DOWN,
	POOL_CUT_OFF,
	POOL_RECONNECTING,
};

/* What the planner says of a pool as a whole. */
struct pool_plan {
	enum pool_condition condition;
	uint64_t since;
	uint64_t outage_at; /* when its backends were last found to fail together; 0 for never */
};

/* It only ever goes forward. */
enum pool_history {
	POOL_STARTING, /* each table so far was built while some backend had yet to answer */
	POOL_UNUSED,   /* it has carried no packet, so it has nothing to hand over */
	POOL_USED,
};

static inline bool backend_has_claim(const struct backend_plan *backend)
{
	return backend->state != BACKEND_DOWN;
}

static inline bool backend_is_sound(const struct backend_plan *backend)
{
	return backend->reach == REACH_YES && backend->verdict == VERDICT_PASSED;
}

/* Whether an answer is still to come that could make it sound. */
static inline bool backend_is_pending(const struct backend_plan *backend)
{
	return backend->reach == REACH_PENDING ||
	       (backend->reach == REACH_YES && backend->verdict == VERDICT_PENDING);
}

static inline bool pool_is_cut_off(const struct pool_plan *pool)
{
	return pool->condition == POOL_CUT_OFF || pool->condition == POOL_RECONNECTING;
}
