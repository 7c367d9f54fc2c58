/*
 * How slots pass from one owner to the next. These functions keep the invariant that a live flow
 * with no entry belongs to its slot's settled owner.
 */
#pragma once

#include "util/base.h"

#define SLOT_EARLIER_OWNERS 3

/*
 * A time that is not known yet. The next look at the slot fills it in. The clock is thus always
 * read after the event that it dates, so a pause of the daemon can only make a slot seem younger.
 */
#define UNDATED 0

/* A slot that has more to say than its owner. Owners are backend ids, and 0 is none. */
struct slot {
	uint32_t number;
	uint16_t current; /* gets the new flows */
	uint16_t settled; /* has the flows with no entry */
	uint16_t coming;  /* the owner in the staged config, for second chance */
	uint16_t earlier[SLOT_EARLIER_OWNERS];
	bool in_handover; /* if not, it only names other owners for second chance */
	bool learning;	  /* UDP: a flow with no entry may be older than the handover */
	bool mixed;	  /* entries may name a backend besides current and settled */
	bool held;	  /* since the last look, a packet went to a backend other than current */
	uint32_t began, quiet_since, changed; /* from handover_clock(), or UNDATED */
};

struct table {
	uint32_t size;
	uint16_t *owners;   /* each slot's current owner; NULL if there is no table yet */
	struct slot *slots; /* in the order of their numbers */
	size_t slot_count;
};

enum liveness {
	LIVENESS_GONE,
	LIVENESS_NO_CLAIM, /* still a backend, but its flows are given up */
	LIVENESS_CLAIM,
};

struct handover_rules {
	const uint8_t *liveness; /* by backend id */
	bool hand_over;		 /* false: flows follow the table at once */
	bool udp;
	bool second_chance;
	bool remember;	 /* add the owners that this table replaces to the earlier ones */
	bool every_slot; /* put all slots in handover, since any flow may have or need an entry */
	const struct slot *imported; /* in order; they stand in for the old table's slots */
	size_t import_count;
};

struct handover_counts {
	uint32_t handovers;	/* slots in handover */
	uint32_t second_chance; /* settled slots that name other owners */
};

struct handover_result {
	struct handover_counts slots;
	uint32_t moved; /* slots with a new current owner */
	bool differs;	/* from the old table */
};

/* Tenths of a second. */
static inline uint32_t handover_clock(uint64_t milliseconds)
{
	return milliseconds / 100;
}

/*
 * Fills in the slots of `next`, whose size and owners are given, so that it can replace `old`.
 * `coming` has the owners under the staged config, or is NULL.
 */
struct handover_result handover_derive(const struct table *old, const uint16_t *coming,
				       const struct handover_rules *rules, struct table *next);
/* Room for every slot costs only the pages that are used, and never has to be moved. */
static inline void table_add_slot(struct table *table, const struct slot *slot)
{
	if (!table->slots)
		table->slots = xreallocarray(NULL, table->size, sizeof(*slot));
	table->slots[table->slot_count++] = *slot;
}

/* Replaces each owner by `ids[owner]`. */
void slot_renumber(struct slot *slot, const uint16_t *ids);
void table_clear(struct table *table);

/* In units of handover_clock(). */
struct slot_ageing {
	uint32_t now;
	uint32_t idle_timeout, second_chance_timeout;
	uint32_t most_quiet; /* for how long packets have certainly been able to arrive */
	bool no_flows;	     /* the pool has no live flow, so every handover may end at once */
};

/* One look at a slot, which is added to `counts`. Returns false if it now has only an owner. */
bool handover_age(struct slot *slot, const struct slot_ageing *ageing,
		  struct handover_counts *counts);
