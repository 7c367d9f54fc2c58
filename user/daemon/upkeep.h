/* What time alone does: handovers settle, flow entries expire, hold-downs end. */
#pragma once

#include "daemon/daemon.h"

void upkeep_open(struct daemon *daemon);
void upkeep_close(struct daemon *daemon);
/* The reconciler calls this, between rounds. */
void upkeep(struct daemon *daemon);
/*
 * Removes the entries of backends that are gone, all in one go. For use before any id is given out.
 */
void upkeep_purge(struct daemon *daemon);
