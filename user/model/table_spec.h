/* From a plan to a table, and what the model notes once that table is in force. */
#pragma once

#include "model/plan.h"

/* The backends that share a table, in the order in which the algorithm is given them. */
struct lineup {
	struct shunt_options options;
	struct shunt_node *nodes;
	struct backend **backends; /* another thread may read their ids and addresses */
	size_t count;
};

struct spec_member {
	uint16_t id;
	uint16_t id_in_base; /* 0 if the base table does not have it */
	enum liveness liveness;
};

/*
 * All that a table is made from, besides the one before it. It is copied out of the model, so
 * another thread may use it while the model changes, as long as the revision lasts.
 */
struct table_spec {
	struct revision *revision;
	struct plan *plan;
	uint64_t generation; /* of the pool's table, when this was made */
	uint32_t pool, size;
	uint32_t base; /* the pool whose table it goes on from: its own, a donor, or 0 for none */
	struct lineup current, coming;
	bool has_coming;
	struct spec_member *members;
	size_t member_count;
	struct handover_rules rules; /* but for `liveness` */
};

/* Takes the plan. */
struct table_spec *table_spec_new(struct revision *revision, struct plan *plan);
void table_spec_free(struct table_spec *spec);
/* Whether a table that was made from the spec may still be published, under a newer plan. */
bool table_spec_holds(const struct table_spec *spec, const struct plan *plan);

/*
 * Fills in the slots of `next`, whose owners come from spec->current, as `coming` do from
 * spec->coming. `base` is the table of spec->base, and is used up.
 */
struct handover_result table_derive(const struct table_spec *spec, struct table *base,
				    const uint16_t *coming, struct table *next);

/* Notes that packets now follow the plan, in a table that did not have to change for it. */
void pool_publish_plan(const struct revision *revision, const struct plan *plan);
/* Notes that the table is in force. The revision that it replaces, if any, is spent. */
void pool_publish_table(struct model *model, const struct table_spec *spec,
			const struct handover_result *result);
