/*
 * One round of the reconciler: all that one change, or one batch of news from health checks and
 * netlink, does to the kernel. Whatever can fail comes before the first table is swapped.
 */
#pragma once

#include "daemon/build.h"
#include "daemon/change.h"

/* A growing array of pointers. */
struct list {
	void **items;
	size_t count;
};

void list_add(struct list *list, void *item);

struct round {
	struct daemon *daemon;
	struct change *change; /* NULL for news */
	struct state next;
	struct list revisions; /* the new ones */
	struct list removed;   /* services */
	struct http_server *metrics;
	struct batch batch;
	uint32_t *retired; /* ids of the services that earlier rounds removed */
	size_t retired_count;
	bool publish; /* the index changes */
	bool save;
	uint64_t build_us, save_us;
	json_t *result;
	enum outcome outcome;
	struct error err;
};

/* Each step is skipped once the outcome is a refusal. In order: */

/* Works out what the change touches, and starts looking for its next hops and health. */
void round_prepare(struct round *round);
/* Whether some of those have yet to answer. */
bool round_is_pending(const struct round *round);
/* Makes the jobs. For news, it is the first step, and says whether there is anything to do. */
bool round_plan(struct round *round);
/* Builds, saves and swaps. This one runs off the event loop. */
void round_work(struct round *round);
/* Makes the new revisions the ones in force, or gives them up. */
void round_finish(struct round *round);

/* Shared by the steps. */

/* Notes that the table in force is the one for the members' standings, and logs what changed. */
void round_adopt_standings(struct revision *revision);
uint16_t round_service_flags(const struct daemon *daemon, const struct revision *revision);
