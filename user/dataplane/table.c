#include "dataplane/table.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <string.h>

#include "util/parallel.h"

/*
 * An update sleeps for an RCU grace period, some milliseconds, and Linux 6.1 does so for each table
 * of a batch. Threads that sleep together share one.
 */
#define SWAP_BATCH 8
#define SWAP_THREADS 64

/*
 * On Linux 6.1 even a lookup in a map of maps sleeps so, which for every service id takes minutes.
 * So shared->table_ids has each table's map id, or 0 for none. It has this during a swap, and after
 * a crash in one, and then the kernel is asked.
 */
#define ID_UNKNOWN UINT32_MAX

struct record *table_next_record(const struct table *table, size_t *at)
{
	size_t first = (size_t)table_slot_pages(table->size) * PAGE_RECORDS;

	while (table->array.memory && first + *at < (size_t)table->array.count * PAGE_RECORDS) {
		struct record *record = table_record_at(table, first + (*at)++);

		if (record->flags & RECORD_USED)
			return record;
	}
	return NULL;
}

struct record *table_record(const struct table *table, uint32_t slot)
{
	const union page *pages = table->array.memory;
	uint16_t value = pages ? *table_slot(table, slot) : 0;

	if (value < SLOT_RECORD)
		return NULL;
	return table_record_at(table, pages[slot / PAGE_SLOTS].first_record + value - SLOT_RECORD);
}

uint16_t table_owner(const struct table *table, uint32_t slot)
{
	const struct record *record = table_record(table, slot);

	if (record)
		return record->current;
	return table->array.memory ? *table_slot(table, slot) : 0;
}

void table_write(const struct table *table, const uint16_t *owners, const struct record *records,
		 size_t count)
{
	union page *pages = table->array.memory;
	uint32_t number = table_slot_pages(table->size) * PAGE_RECORDS;

	for (uint32_t slot = 0; slot < table->size; slot += PAGE_SLOTS)
		memcpy(table_slot(table, slot), owners + slot,
		       MIN(PAGE_SLOTS, table->size - slot) * sizeof(*owners));
	for (size_t i = 0; i < count; i++, number++) {
		union page *page = &pages[records[i].slot / PAGE_SLOTS];

		if (!page->first_record)
			page->first_record = number;
		*table_record_at(table, number) = records[i];
		*table_slot(table, records[i].slot) = SLOT_RECORD + number - page->first_record;
	}
}

static int open_current(const struct dataplane *dataplane, uint32_t service, struct array *array,
			struct error *err)
{
	uint32_t id = __atomic_load_n(&dataplane->shared->table_ids[service], __ATOMIC_ACQUIRE);
	int fd;

	*array = (struct array){ .fd = -1 };
	if (!id)
		return 0;
	fd = id == ID_UNKNOWN ? -1 : bpf_map_get_fd_by_id(id);
	return fd < 0 ? array_open(dataplane->tables, service, array, err)
		      : array_adopt(fd, array, err);
}

int table_open(const struct dataplane *dataplane, uint32_t service, uint32_t size,
	       struct table *table, struct error *err)
{
	table->size = size;
	if (open_current(dataplane, service, &table->array, err))
		return -1;
	if (table->array.count < table_slot_pages(size))
		table_close(table);
	return 0;
}

int table_create(uint32_t size, size_t records, struct table *table, struct error *err)
{
	table->size = size;
	return array_create("shunt_table", sizeof(union page), table_pages(size, records),
			    &table->array, err);
}

void table_close(struct table *table)
{
	array_close(&table->array);
}

struct swap {
	int outer;
	uint32_t *ids;
	const uint32_t *services;
	const int *fds;
	size_t count;
	int failure;
};

static uint32_t id_of(int fd)
{
	struct bpf_map_info info = {};
	uint32_t size = sizeof(info);

	return bpf_obj_get_info_by_fd(fd, &info, &size) ? ID_UNKNOWN : info.id;
}

static void swap_batch(size_t batch, void *context)
{
	struct swap *swap = context;
	size_t first = batch * SWAP_BATCH;
	uint32_t count = MIN(SWAP_BATCH, swap->count - first);

	for (size_t i = first; i < first + count; i++)
		__atomic_store_n(&swap->ids[swap->services[i]], ID_UNKNOWN, __ATOMIC_SEQ_CST);
	if (bpf_map_update_batch(swap->outer, swap->services + first, swap->fds + first, &count,
				 NULL)) {
		__atomic_store_n(&swap->failure, errno, __ATOMIC_RELAXED);
		return;
	}
	for (size_t i = first; i < first + count; i++)
		__atomic_store_n(&swap->ids[swap->services[i]], id_of(swap->fds[i]),
				 __ATOMIC_RELEASE);
}

int tables_swap(const struct dataplane *dataplane, const uint32_t *services, const int *fds,
		size_t count, struct error *err)
{
	struct swap swap = {
		dataplane->tables, dataplane->shared->table_ids, services, fds, count, 0
	};

	parallel_for(howmany(count, SWAP_BATCH), SWAP_THREADS, swap_batch, &swap);
	return swap.failure ? fail_bpf(err, "swap a table in", swap.failure) : 0;
}

bool table_exists(const struct dataplane *dataplane, uint32_t service)
{
	struct array array;
	struct error err;
	bool exists = !open_current(dataplane, service, &array, &err) && array.count > 1;

	array_close(&array);
	return exists;
}
