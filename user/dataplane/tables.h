/* Pools' tables in the kernel. Any thread may read and make them; only the loop swaps them. */
#pragma once

#include "dataplane/dataplane.h"

/* A table that has been made, and that no packet sees yet. */
struct table_map;

/*
 * A compact table is as small and as quick as one of its size can be. Only a table whose slots
 * have nothing but owners can be compact.
 */
enum table_form {
	TABLE_ABSENT,
	TABLE_COMPACT,
	TABLE_LOOSE
};

/* Fills in a table of which only the size is given. It has no owners if the pool has no table. */
int table_read(const struct dataplane *dataplane, uint32_t pool, struct table *table,
	       enum table_form *form, struct error *err);
int table_read_slot(const struct dataplane *dataplane, const struct pool *pool, uint32_t number,
		    struct slot *slot, struct error *err);

/*
 * Putting a compact table in the place of a loose one is slow, so a change that is in a hurry asks
 * for `loose`. `form` is set to what it gets.
 */
struct table_map *table_map_new(const struct table *table, bool loose, enum table_form *form,
				struct error *err);
void table_map_free(struct table_map *map);

struct table_swap {
	uint32_t pool;
	struct table_map *map; /* NULL removes the pool's table */
};

/*
 * Each table replaces its pool's in one step, and takes over the marks that packets have left on
 * that since it was read. On return no packet looks at the old ones. It sleeps for some
 * milliseconds for every TABLES_SWAPPED_AT_ONCE. After a failure, some may have been swapped.
 * `count` is at least 1.
 */
#define TABLES_SWAPPED_AT_ONCE 512
int tables_swap(struct dataplane *dataplane, const struct table_swap *swaps, size_t count,
		struct error *err);

/* Applies handover_age() to each slot, in place, and counts them anew in pool->slots. */
int table_age(const struct dataplane *dataplane, struct pool *pool,
	      const struct slot_ageing *ageing, struct error *err);
