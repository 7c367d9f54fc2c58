/* What the kernel holds for each backend. */
#pragma once

#include "dataplane/dataplane.h"
#include "net/net.h"

/* Readies an id that nothing names any more for a new backend, with counters at zero. */
void backend_begin(struct dataplane *dataplane, uint16_t id);
/*
 * Writes only what differs. A hop that is not ready leaves the last one in place. `bounces`: every
 * packet arrives on the hop's device, so it can be sent back out of that.
 */
void backend_write(struct dataplane *dataplane, const struct backend_rule *rule,
		   const struct next_hop *hop, bool bounces);
/* From here on, flow entries that name the backend count as absent, but for a loan's heirs. */
void backend_end(struct dataplane *dataplane, uint16_t id);
/* Keeps a loan for the next daemon. A timeout of 0 ends it. */
void backend_write_loan(struct dataplane *dataplane, uint16_t id, uint32_t idle_timeout_ms);

struct address backend_address(const struct dataplane *dataplane, uint16_t id);
bool backend_is_reachable(const struct dataplane *dataplane, uint16_t id);
