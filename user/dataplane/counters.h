/* What the program has counted, summed over the CPUs. */
#pragma once

#include "dataplane/dataplane.h"

struct traffic {
	uint64_t packets, bytes;
};

/* Backends' counters are read in groups, each when it is first needed after this call. */
void counters_refresh(struct dataplane *dataplane);
struct traffic counters_of_backend(struct dataplane *dataplane, uint16_t id);

struct named_count {
	const char *name; /* NULL ends a list */
	uint64_t count;
};

struct program_counts {
	struct named_count drops[33], events[17];
	uint64_t overflows;
	uint64_t undeliverable; /* the drops for want of a backend or a next hop */
};

struct program_counts counters_of_program(const struct dataplane *dataplane);
