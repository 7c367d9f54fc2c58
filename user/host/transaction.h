/* Making the kernel match a setup, in steps that are all undone if one fails. */
#pragma once

#include "host/host.h"

/*
 * Takes the host from its saved setup to this one, and mends whatever has drifted from either. Adds
 * a sentence to `done` for each step. After a failure the host is as it was, and `done` is empty.
 */
int transaction_run(struct host *host, const struct setup *setup, struct messages *done,
		    struct error *err);
