/* Backend records and counters. */
#pragma once

#include "dataplane/dataplane.h"

struct backend_update {
	struct backend_record backend; /* but for its serial */
	uint32_t vlans[2];
	uint32_t share;
};

/* Readies an id that nothing names any more for a new backend, with counters at zero. */
void backend_begin(const struct dataplane *dataplane, uint16_t id, const struct counter *counted);
/* Writes only what differs. */
void backend_write(struct shared *shared, uint16_t id, const struct backend_update *record);
/* From here on, flow entries that name the backend count as absent. */
void backend_end(struct shared *shared, uint16_t id);

static inline struct address backend_address(const struct shared *shared, uint16_t id)
{
	return address_of(&shared->backends[id].address, shared->backends[id].ipv6);
}

/* Sums over the CPUs. A group is read from the kernel when it is first needed after a refresh. */
struct counters {
	const struct dataplane *dataplane;
	struct counter_group sums[BACKEND_IDS / COUNTER_GROUP];
	bool fresh[BACKEND_IDS / COUNTER_GROUP];
	struct counter_group per_cpu[];
};

struct counters *counters_new(const struct dataplane *dataplane);
void counters_refresh(struct counters *counters);
/* All that the id has counted, for all its holders. */
const struct counter *counters_of_id(struct counters *counters, uint16_t id);
struct counter counters_of_backend(struct counters *counters, uint16_t id);
/* Drops, events and overflows. */
struct cpu_state counters_of_program(const struct dataplane *dataplane);
