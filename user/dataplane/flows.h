/* The daemon's side of the flow table: its entries, their ageing, and its size. */
#pragma once

#include "dataplane/dataplane.h"
#include "model/ageing.h"

uint32_t flows_capacity(const struct dataplane *dataplane);
/* The table has 2^flows_bits() buckets. */
uint32_t flows_bits(const struct dataplane *dataplane);
/* As of the last whole sweep: all entries, and those of each backend id. */
uint32_t flows_used(const struct dataplane *dataplane);
const uint32_t *flows_used_by_backend(const struct dataplane *dataplane);

/*
 * Ages the next part of the table, by a rule for each backend id. Returns whether that completes a
 * sweep. It does nothing while the table is being moved.
 */
bool flows_sweep(struct dataplane *dataplane, const struct entry_ageing *ageing, uint64_t now);
/* Whether the last whole sweep found no entry, and no other is under way. */
bool flows_were_empty(const struct dataplane *dataplane);

/* An entry, in a form that any balancer with the same hash-seed can use. */
struct flow_entry {
	uint32_t bucket;
	uint64_t key; /* 44 bits of it */
	uint16_t backend;
	enum flow_state state;
	bool counted, touched;
};

void flows_each(const struct dataplane *dataplane,
		void (*visit)(const struct flow_entry *entry, void *context), void *context);
/* Adds entries from a table of 2^bits buckets. If one does not fit, it adds none and is false. */
bool flows_add(struct dataplane *dataplane, uint32_t bits, const struct flow_entry *entries,
	       size_t count);

/*
 * A move to a table of another size, which loses no entry. From _begin() to _end() the table is
 * full to new flows. The steps that only take a `move` are slow, and may run on another thread.
 */
struct flow_move;

/* The capacity is rounded up to a power of two. */
bool flows_have_capacity(const struct dataplane *dataplane, uint32_t capacity);
struct flow_move *flow_move_new(uint32_t capacity, struct error *err);
int flow_move_begin(struct dataplane *dataplane, struct flow_move *move, struct error *err);
/* Fails if a bucket of the new table would overflow. */
int flow_move_copy(struct flow_move *move, struct error *err);
void flow_move_switch(struct dataplane *dataplane, struct flow_move *move);
/* For the connections that opened in the old table after they were copied. */
void flow_move_merge(struct flow_move *move);
/* At any point. Before the switch, it leaves the old table in force. */
void flow_move_end(struct dataplane *dataplane, struct flow_move *move);
