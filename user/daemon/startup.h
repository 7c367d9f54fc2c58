/* Where the first config comes from: the file, the state directory or the kernel. */
#pragma once

#include "reconcile/change.h"
#include "reconcile/interfaces.h"

struct startup_paths {
	const char *config, *state_directory;
};

/*
 * Claims the interfaces, opens the data plane, has the model adopt what is in it, and fills in the
 * first change. The caller closes `*dataplane`, also after a failure.
 */
int startup(const struct startup_paths *paths, struct interfaces *interfaces, struct model *model,
	    struct dataplane **dataplane, struct change *change, struct error *err);
