/*
 * Makes the kernel follow the planner. It plans each pool's wanted revision, writes the backends'
 * records, and publishes tables and the index. Nothing else does.
 */
#pragma once

#include "config/state.h"
#include "reconcile/jobs.h"
#include "reconcile/observer.h"

struct reconciler;

/* They outlast the reconciler. `state->running` is NULL until the first config is in force. */
struct reconciler_parts {
	struct event_base *base;
	struct model *model;
	const struct state *state;
	struct dataplane *dataplane;
	struct interfaces *interfaces;
	struct observer observer;
};

struct reconciler *reconciler_open(const struct reconciler_parts *parts);
/* Lets go of every service, and leaves the kernel forwarding as it is. */
void reconciler_close(struct reconciler *reconciler);

/* Some next hop, link or health verdict may have changed: plan everything again, soon. */
void reconciler_poke(struct reconciler *reconciler);
/* The same at once. The backends' records are written on return. */
void reconciler_plan_all(struct reconciler *reconciler);
/* The same for one pool. */
void reconciler_plan(struct reconciler *reconciler, struct pool *pool);
void reconciler_announce(struct reconciler *reconciler);

/* For changes. */

/* `callback` is called whenever pools have been planned or tables published. */
void reconciler_on_progress(struct reconciler *reconciler, void (*callback)(void *context),
			    void *context);
/* Held while the reconciler builds tables, so that other builders can give way. */
pthread_mutex_t *reconciler_priority(struct reconciler *reconciler);
/* Writes the records of the backends that only this revision has, so that probes can reach them. */
void reconciler_write_newcomers(struct reconciler *reconciler, const struct revision *revision,
				const struct plan *plan);
/* Takes a built job of a change that has been decided. It is used if it still fits the plan. */
void reconciler_offer(struct reconciler *reconciler, struct job *job);
/* Call it when the services in force, or the hash seed, are others. */
void reconciler_publish_services(struct reconciler *reconciler);
/* Clears away the revisions and tables that the model has let go of. */
void reconciler_clear_spent(struct reconciler *reconciler);

/* For ageing. */

/* Whether a table that goes on from the pool's own is being built. */
bool reconciler_is_building(const struct reconciler *reconciler, const struct pool *pool);
void reconciler_note_traffic(struct reconciler *reconciler, struct pool *pool, uint64_t now);
/* Has one look at the pool's slots. With `only_if_no_flows`, it is to end its handovers at once. */
void reconciler_age(struct reconciler *reconciler, struct pool *pool, bool only_if_no_flows);
