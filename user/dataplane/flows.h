/* The daemon's side of the flow table: its size, and the ageing of its entries. */
#pragma once

#include "dataplane/dataplane.h"

#define OPENING_TIMEOUT_MS 10000 /* outlasts a client's first three SYN retries */
#define CLOSING_TIMEOUT_MS 30000 /* only the client's FIN is seen; the server may still send */
#define RESET_TIMEOUT_MS 5000

struct flows {
	const struct dataplane *dataplane;
	struct array array;
	uint32_t *marked; /* for each entry: when its mark was last cleared, in milliseconds */
	uint64_t cursor;
	uint32_t seen, *seen_of; /* in the sweep under way */
	uint32_t used, *used_of; /* in the last whole one; by backend id */
	uint64_t sweeps;
};

/* Takes over the table that is in the kernel, if any. */
int flows_open(struct flows *flows, const struct dataplane *dataplane, struct error *err);
void flows_close(struct flows *flows);

/* The capacity is rounded up to a power of two. */
bool flows_have_capacity(const struct flows *flows, uint32_t capacity);
uint32_t flows_capacity(const struct flows *flows);
/* Moves the entries to a table of another size, losing none, or fails. */
int flows_resize(struct flows *flows, uint32_t capacity, struct error *err);

/*
 * Goes over the next part of the table, and removes entries that have had no packet for their
 * backend's timeout. A timeout of 0 removes them at once.
 */
void flows_sweep(struct flows *flows, const uint32_t *timeouts_ms, uint64_t now);
/* For when no entry can have been made since the table was found empty. */
void flows_skip_sweep(struct flows *flows);

/* Adds an entry that stood in a bucket of a table with 2^bits of them. False: there is no room. */
bool flows_add(const struct flows *flows, uint32_t bits, uint32_t bucket, uint64_t entry);
