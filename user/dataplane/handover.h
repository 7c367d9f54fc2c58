/*
 * How slots pass from one owner to the next. These functions only read and write a table's memory.
 * They keep the invariant that a live flow with no entry belongs to its slot's settled owner.
 */
#pragma once

#include "dataplane/table.h"

enum fate {
	FATE_GONE,
	FATE_FAILED, /* still a backend, but its flows are given up */
	FATE_ALIVE,
};

struct handover_rules {
	const uint8_t *fates; /* enum fate, by backend id */
	uint32_t now;	      /* from handover_clock() */
	bool hand_over;	      /* false: flows follow the table at once */
	bool udp;
	bool second_chance;
	bool remember;	/* add the owners that this change replaces to the earlier ones */
	bool scattered; /* max-load has ended: any slot may have flows on any backend */
};

struct handover_counts {
	uint32_t handovers; /* slots in handover */
	uint32_t others;    /* settled slots that name other owners for second chance */
};

struct plan {
	struct slot_record *records; /* the caller frees them */
	size_t count;
	struct handover_counts slots;
	uint32_t moved; /* slots with a new current owner */
	bool differs;	/* from the old table */
};

static inline uint32_t handover_clock(uint64_t milliseconds)
{
	return milliseconds / 100;
}

/*
 * Works out the records that take `old` to the given owners. `coming` has the staged owners, or is
 * NULL. Imported records, in slot order, stand in for what `old` says of their slots.
 */
void handover_plan(const struct table *old, const uint16_t *owners, const uint16_t *coming,
		   const struct slot_record *imported, size_t import_count,
		   const struct handover_rules *rules, struct plan *plan);

/* After a swap: carries over the marks that packets left on the old table since it was planned. */
void handover_carry_marks(const struct table *old, const struct table *next);

/* Settles, in place, the slots that have been quiet for `idle`, and forgets old owners. */
struct handover_counts handover_age(const struct table *table, uint32_t now, uint32_t idle,
				    uint32_t memory);
/* For a service that has no live flow. */
struct handover_counts handover_settle_all(const struct table *table);
