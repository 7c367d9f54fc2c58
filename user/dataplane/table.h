/* A service's table: its pages (see maps.h), and how it gets into the kernel. */
#pragma once

#include "dataplane/dataplane.h"

struct table {
	struct array array; /* memory is NULL if the service has no table */
	uint32_t size;
	bool odd; /* see maps.h */
};

static inline uint32_t table_slot_pages(uint32_t size)
{
	return howmany(size, PAGE_SLOTS);
}

static inline uint32_t table_pages(uint32_t size, size_t records)
{
	return table_slot_pages(size) + howmany(records, PAGE_RECORDS);
}

static inline uint16_t *table_slot(const struct table *table, uint32_t slot)
{
	return &((union page *)table->array.memory)[slot / PAGE_SLOTS].slots[slot % PAGE_SLOTS];
}

static inline struct slot_record *table_record_at(const struct table *table, size_t number)
{
	return &((union page *)table->array.memory)[number / PAGE_RECORDS]
			.records[number % PAGE_RECORDS];
}

/* The records in use, in slot order: for (size_t at = 0; (r = table_next_record(t, &at));) */
struct slot_record *table_next_record(const struct table *table, size_t *at);
/* NULL if the slot has none. */
struct slot_record *table_record(const struct table *table, uint32_t slot);
/* Where the slot sends new flows. */
uint16_t table_owner(const struct table *table, uint32_t slot);
/* Fills a table that is all zero. The records are in slot order. */
void table_write(const struct table *table, const uint16_t *owners,
		 const struct slot_record *records, size_t count);

int table_open(const struct dataplane *dataplane, uint32_t service, uint32_t size,
	       struct table *table, struct error *err);
/* Whether the table is as small and as quick as one of its size with no records can be. */
bool table_is_compact(const struct table *table);
/* A table with records is odd. So is one that must replace an odd one in a single step. */
int table_create(uint32_t size, size_t records, bool replaces_odd, struct table *table,
		 struct error *err);
void table_close(struct table *table);

struct swap {
	uint32_t service;
	int fd;
	bool odd;
};

/*
 * Each table replaces its service's in one step; a descriptor of -1 removes that. On return no
 * packet looks at the old ones.
 */
int tables_swap(const struct dataplane *dataplane, const struct swap *swaps, size_t count,
		struct error *err);
bool table_exists(const struct dataplane *dataplane, uint32_t service);
