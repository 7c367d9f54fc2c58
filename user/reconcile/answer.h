/* What a change tells its caller and the log: what differs, what moves, and what to beware of. */
#pragma once

#include <jansson.h>

#include "config/config.h"
#include "config/state.h"
#include "model/transition.h"
#include "reconcile/interfaces.h"
#include "reconcile/jobs.h"

/* A sentence for each difference. It reads only the configs, so another thread may call it. */
json_t *answer_changes(const struct state *from, const struct state *to);
/* A sentence for each interface that has lost the program and would get it back. */
json_t *answer_attaching(const struct interfaces *interfaces, const struct config *next);

/* For a transition whose tables are built. `keeps_staged`: a staged config outlasts the change. */
json_t *answer_new(json_t *changes, const struct transition *transition, const struct batch *batch,
		   bool keeps_staged);
void answer_log(const json_t *answer);
