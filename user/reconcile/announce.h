/* Keeps a route for each VIP that this balancer can serve, for BIRD to export. */
#pragma once

#include "config/state.h"
#include "model/model.h"
#include "reconcile/interfaces.h"

/* What announce() last did. All zero at first. */
struct announcer {
	bool has_run;
	bool is_stale; /* the caller sets it when a service may have another VIP */
	uint32_t table;
	size_t count;
};

/* Call it whenever a service's backends, the interfaces or the config may have changed. */
void announce(struct announcer *announcer, struct model *model, const struct state *state,
	      const struct interfaces *interfaces);
