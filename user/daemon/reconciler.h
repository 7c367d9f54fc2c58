/* Runs one round at a time, and so is the only part that changes what the kernel holds. */
#pragma once

#include "daemon/change.h"

void reconciler_open(struct daemon *daemon);
/* Finishes the round that is at work, and refuses the changes that wait. */
void reconciler_close(struct daemon *daemon);

/* Takes the change, and calls its `done` later, from the loop. */
void reconciler_submit(struct daemon *daemon, struct change *change);
/* Some next hop, link or health verdict may have changed. `daemon` is a struct daemon. */
void reconciler_poke(void *daemon);
/* Has the table of a service that is no longer in the index removed, and its id freed. */
void reconciler_retire(struct daemon *daemon, uint32_t service);
/* Has upkeep() called as soon as no table is being built. */
void reconciler_want_upkeep(struct daemon *daemon);
