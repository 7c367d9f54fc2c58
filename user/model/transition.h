/*
 * The model's part in a change: from the services in force to those of another config.
 *
 *   transition_begin()   makes a revision for each pool that the config touches
 *   transition_decide()  from here on there is no way back; those revisions are now the wanted ones
 *                        (their tables are published, one by one, until transition_can_switch())
 *   transition_switch()  the new services are in force; publish the index at once
 *   transition_release_donors()
 *                        (the donors' own tables are published, until transition_is_done())
 *   transition_end()     may also follow transition_begin(), and then leaves no trace
 */
#pragma once

#include "model/model.h"

struct transition {
	struct service *services; /* in the next config's order; the model's once switched */
	size_t service_count;
	const struct service **predecessors; /* for each: the one whose route it goes on with */
	struct list revisions;
	struct list dropped; /* the pools that no service will have */
	struct list donors;
	struct list warnings; /* sentences */
	bool switched;
};

enum transition_result {
	TRANSITION_OK,
	TRANSITION_NEEDS_FORCE,
	TRANSITION_NO_IDS,
};

/* The configs must outlast it, and `running` the services. Whatever the result, end it. */
enum transition_result transition_begin(struct model *model, struct transition *transition,
					const struct config *running, const struct config *staged,
					bool force, struct error *err);
/* Has another balancer's slots stand in for the pool's own. It takes them. */
void transition_import(struct model *model, struct transition *transition, struct pool *pool,
		       struct slot *slots, size_t count);

/* It may start loans. Tell the kernel of them before anything else. */
void transition_decide(struct model *model, struct transition *transition);
bool transition_can_switch(const struct transition *transition);
void transition_switch(struct model *model, struct transition *transition);
/* Once the index is published, and the donors' traffic has been noted for the last time. */
void transition_release_donors(struct transition *transition);
bool transition_is_done(const struct transition *transition);
void transition_end(struct model *model, struct transition *transition);
