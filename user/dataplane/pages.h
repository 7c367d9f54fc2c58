/* A table as the program reads it: pages of slots, then pages of records. See maps.h. */
#pragma once

#include "dataplane/internal.h"

struct pages {
	struct array array; /* memory is NULL if there is no table */
	uint32_t size;	    /* in slots */
};

static inline uint32_t slot_page_count(uint32_t size)
{
	return howmany(size, PAGE_SLOTS);
}

static inline uint32_t page_count(const struct table *table)
{
	return slot_page_count(table->size) + howmany(table->slot_count, PAGE_RECORDS);
}

/* Fills pages that are all zero. */
void pages_write(const struct pages *pages, const struct table *table);
void pages_read(const struct pages *pages, struct table *table);
struct slot pages_read_slot(const struct pages *pages, uint32_t number);
/* Marks as held each slot that is so in `old`. */
void pages_carry_marks(const struct pages *old, const struct pages *next);
/* Packets may be reading the pages, and marking slots, meanwhile. */
struct handover_counts pages_age(const struct pages *pages, const struct slot_ageing *ageing);
