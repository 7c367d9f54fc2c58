/* What time alone does: slots settle, and flow entries expire. */
#pragma once

#include "model/model.h"

/* What is known of whether packets get to this balancer. */
struct reception {
	bool is_possible;	/* one of our interfaces is up and has the program */
	uint64_t link_lost_at;	/* as the planner is told it */
	uint64_t undeliverable; /* a count of those that no backend could be given */
};

/* Once a tick, first. */
void ageing_begin(struct model *model, const struct reception *reception, uint64_t now);

/*
 * A look at the counters of the pool's backends. `now` was read before them, and `packets` gives
 * what a backend's counter reads.
 */
void ageing_note_traffic(struct pool *pool, uint64_t (*packets)(void *context, uint16_t backend),
			 void *context, uint64_t now);

/* Once a tick for each pool. Returns whether its slots are due for a look. */
bool ageing_is_due(const struct model *model, struct pool *pool, uint64_t now);
/* For that look. It also sets the time of the next. */
struct slot_ageing ageing_of_slots(const struct model *model, struct pool *pool, uint64_t now);
/*
 * Whether the pool has no live flow, so that its handovers may end at once. Since a first packet
 * may come at any moment, ask only after a table is in force and the traffic has been noted.
 */
bool ageing_finds_no_flows(const struct model *model, const struct pool *pool, uint64_t now);

/* Whether the pool may have flow entries, or be about to. */
bool ageing_keeps_entries(const struct pool *pool);

/* For the entries that name one backend. All zero removes them at once. */
struct entry_ageing {
	uint32_t idle_timeout_ms;
	uint32_t most_quiet_ms; /* for how long packets have certainly been able to arrive */
};

/* Fills in BACKEND_ID_LIMIT of them. */
void ageing_of_entries(const struct model *model, struct entry_ageing *ageing, uint64_t now);

/*
 * After a whole sweep, which found `entries` for each backend id: ends the loans that have no entry
 * left, and calls `ended` for each.
 */
void ageing_end_loans(struct model *model, const uint32_t *entries,
		      void (*ended)(void *context, uint16_t backend), void *context);

/* How far a connection has got, as far as the client's packets show. UDP is always open. */
enum flow_state {
	FLOW_OPENING,
	FLOW_OPEN,
	FLOW_CLOSING,
	FLOW_RESET
};

#define OPENING_TIMEOUT_MS 10000 /* outlasts a client's first three SYN retries */
#define CLOSING_TIMEOUT_MS 30000 /* only the client's FIN is seen; the server may still send */
#define RESET_TIMEOUT_MS 5000

enum entry_step {
	ENTRY_STEP_KEEP,
	ENTRY_STEP_UNTOUCH, /* clear its mark and, if that succeeds, set `since` to UNDATED */
	ENTRY_STEP_REMOVE,
};

/*
 * One look at an entry. Packets set its `touched` mark. `since` is the caller's to keep: when the
 * mark was last cleared, in milliseconds, and UNDATED at first.
 */
static inline enum entry_step ageing_of_entry(const struct entry_ageing *ageing,
					      enum flow_state state, bool touched, uint32_t *since,
					      uint32_t now)
{
	static const uint32_t longest[] = { [FLOW_OPENING] = OPENING_TIMEOUT_MS,
					    [FLOW_OPEN] = UINT32_MAX,
					    [FLOW_CLOSING] = CLOSING_TIMEOUT_MS,
					    [FLOW_RESET] = RESET_TIMEOUT_MS };
	uint32_t timeout = MIN(ageing->idle_timeout_ms, longest[state]);

	if (!timeout)
		return ENTRY_STEP_REMOVE;
	if (*since == UNDATED)
		*since = now;
	/* Each clearing costs the flow's next packet a write, so it is done sparingly. */
	if (touched)
		return now - *since >= timeout / 16 ? ENTRY_STEP_UNTOUCH : ENTRY_STEP_KEEP;
	return MIN(now - *since, ageing->most_quiet_ms) > timeout ? ENTRY_STEP_REMOVE
								  : ENTRY_STEP_KEEP;
}
