/*
 * The planner: which backends get new flows, and which keep their old ones. A change, a health
 * result, a netlink event and start-up all come down to one call of plan() for each pool.
 */
#pragma once

#include "model/model.h"

/* How a backend has answered one kind of question: its check's probes, or ARP. */
struct evidence {
	uint64_t answered_at; /* it answered one asked at this time; UINT64_MAX if none is asked */
	uint64_t missed_at;   /* one went unanswered, though that did not fail it; 0 for never */
};

struct observation {
	enum reach reach;
	enum verdict verdict;
	struct evidence check, neighbour;
};

struct observed {
	const struct observation *backends; /* one for each member */
	uint64_t link_lost_at;		    /* when one of our interfaces last went down, or 0 */
	uint64_t watching_since;	    /* the model's */
};

struct plan {
	struct pool_plan pool;
	/* Unless 0: ask the backends that are up for an answer that is newer than this. */
	uint64_t ask_checks_since, ask_neighbours_since;
	uint64_t build_at;		/* before this, an answer may still spare us a table */
	uint64_t wake_at;		/* plan again by then, even with no news; or UINT64_MAX */
	struct backend_plan backends[]; /* one for each member */
};

/*
 * Goes on from the last plan that was kept for the revision's pool and backends, and changes
 * nothing. The caller frees the result.
 */
struct plan *plan(const struct revision *desired, const struct observed *observed, uint64_t now);

/* Makes it the plan that the next one goes on from. Only for the pool's wanted revision. */
void plan_keep(const struct revision *revision, const struct plan *plan);
/* Whether the table in force was built for another revision, or for other backends. */
bool plan_needs_table(const struct revision *revision, const struct plan *plan);
/* Whether a backend has failed, come back or lost its claim since that table was built. */
bool plan_has_news(const struct revision *revision, const struct plan *plan);
/* Whether a table that was built for one plan of the revision will do for the other. */
bool plans_share_table(const struct revision *revision, const struct plan *a, const struct plan *b);
/* Whether a backend that is new to this daemon has yet to answer. */
bool plan_awaits_newcomers(const struct revision *revision, const struct plan *plan);

/*
 * Whether to tell the router of the service. `obstacle` is what keeps the whole balancer from
 * serving, or NULL. Returns why the service cannot be served, or NULL.
 */
const char *plan_announcement(struct service *service, const char *obstacle, uint64_t now);
