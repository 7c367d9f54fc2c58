/* The binary parts of a handover export. Balancers of other releases read them. */
#pragma once

#include "dataplane/flows.h"

#define EXPORT_FORMAT 1

enum exported_slot_flag {
	EXPORTED_USED = 1 << 0, /* always */
	EXPORTED_HANDOVER = 1 << 1,
	EXPORTED_LEARNING = 1 << 2,
	EXPORTED_MIXED = 1 << 3,
	EXPORTED_FLAGS = (1 << 4) - 1
};

struct exported_slot {
	uint16_t current, settled;
	uint8_t flags, held;
	uint16_t coming, earlier[3], unused;
	uint32_t number;
	uint32_t began, quiet_since, changed; /* tenths of a second ago */
};

/* From the top, `word` has 44 bits of key, 16 of backend, counted, touched, and 2 of state. */
struct exported_flow {
	uint32_t bucket;
	uint64_t word;
} __attribute__((packed));

_Static_assert(sizeof(struct exported_slot) == 32 && sizeof(struct exported_flow) == 12,
	       "these are EXPORT_FORMAT");

static inline struct exported_slot slot_to_export(const struct slot *slot)
{
	return (struct exported_slot){
		slot->current,
		slot->settled,
		EXPORTED_USED | (slot->in_handover ? EXPORTED_HANDOVER : 0) |
			(slot->learning ? EXPORTED_LEARNING : 0) |
			(slot->mixed ? EXPORTED_MIXED : 0),
		slot->held,
		slot->coming,
		{ slot->earlier[0], slot->earlier[1], slot->earlier[2] },
		0,
		slot->number,
		slot->began,
		slot->quiet_since,
		slot->changed,
	};
}

static inline struct slot slot_from_export(const struct exported_slot *slot)
{
	return (struct slot){
		slot->number,
		slot->current,
		slot->settled,
		slot->coming,
		{ slot->earlier[0], slot->earlier[1], slot->earlier[2] },
		slot->flags & EXPORTED_HANDOVER,
		slot->flags & EXPORTED_LEARNING,
		slot->flags & EXPORTED_MIXED,
		slot->held,
		slot->began,
		slot->quiet_since,
		slot->changed,
	};
}

static inline struct exported_flow flow_to_export(const struct flow_entry *flow)
{
	return (struct exported_flow){ flow->bucket, flow->key << 20 |
							     (uint64_t)flow->backend << 4 |
							     flow->counted << 3 |
							     flow->touched << 2 | flow->state };
}

static inline struct flow_entry flow_from_export(struct exported_flow flow)
{
	return (struct flow_entry){ flow.bucket,   flow.word >> 20, flow.word >> 4,
				    flow.word & 3, flow.word & 8,   flow.word & 4 };
}
