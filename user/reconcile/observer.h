/* Turns what netlink and the health checks know into what the planner is told. */
#pragma once

#include "health/health.h"
#include "model/plan.h"
#include "net/net.h"
#include "reconcile/interfaces.h"

struct observer {
	struct net *net;
	struct health *health;
	const struct interfaces *interfaces;
};

/* Starts following the members' next hops and health. The check must have been prepared. */
void observer_watch(const struct observer *observer, struct revision *revision);
/* For a revision that is about to be freed, whether or not it was watched. */
void observer_unwatch(const struct observer *observer, const struct revision *revision);

/* Calls the planner. Members that are not watched, as in a dry run, are assumed to work. */
struct plan *observer_plan(const struct observer *observer, const struct model *model,
			   const struct revision *revision, uint64_t now);
/* Puts the plan's questions to the backends. */
void observer_ask(const struct observer *observer, const struct revision *revision,
		  const struct plan *plan);

/* Why a backend is not sound in that plan, or NULL if it is. The caller frees it. */
char *observer_problem(const struct member *member, const struct backend_plan *plan);
