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
 * So shared->table_ids has each table's map id, or 0 for none. It has ID_UNKNOWN during a swap, and
 * after a crash in one, and then the kernel is asked.
 */
#define ID_ODD 0x80000000 /* map ids leave this bit free */
#define ID_UNKNOWN UINT32_MAX

struct slot_record *table_next_record(const struct table *table, size_t *at)
{
	size_t first = (size_t)table_slot_pages(table->size) * PAGE_RECORDS;

	while (table->array.memory && first + *at < (size_t)table->array.count * PAGE_RECORDS) {
		struct slot_record *record = table_record_at(table, first + (*at)++);

		if (record->flags & RECORD_USED)
			return record;
	}
	return NULL;
}

struct slot_record *table_record(const struct table *table, uint32_t slot)
{
	const union page *pages = table->array.memory;
	uint16_t value = pages ? *table_slot(table, slot) : 0;

	if (value < SLOT_RECORD)
		return NULL;
	return table_record_at(table, pages[slot / PAGE_SLOTS].first_record + value - SLOT_RECORD);
}

uint16_t table_owner(const struct table *table, uint32_t slot)
{
	const struct slot_record *record = table_record(table, slot);

	if (record)
		return record->current;
	return table->array.memory ? *table_slot(table, slot) : 0;
}

void table_write(const struct table *table, const uint16_t *owners,
		 const struct slot_record *records, size_t count)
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

static int open_current(const struct dataplane *dataplane, uint32_t service, struct table *table,
			struct error *err)
{
	uint32_t id = __atomic_load_n(&dataplane->shared->table_ids[service], __ATOMIC_ACQUIRE);
	int fd = id && id != ID_UNKNOWN ? bpf_map_get_fd_by_id(id & ~ID_ODD) : -1;

	table->array = (struct array){ .fd = -1 };
	table->odd = id & ID_ODD;
	if (!id)
		return 0;
	if (fd >= 0)
		return array_adopt(fd, &table->array, err);
	if (array_open(dataplane->odd_tables, service, &table->array, err))
		return -1;
	table->odd = table->array.memory;
	return table->odd ? 0 : array_open(dataplane->tables, service, &table->array, err);
}

int table_open(const struct dataplane *dataplane, uint32_t service, uint32_t size,
	       struct table *table, struct error *err)
{
	table->size = size;
	if (open_current(dataplane, service, table, err))
		return -1;
	if (table->array.count < table_slot_pages(size))
		table_close(table);
	return 0;
}

/* Someone who asks for a much smaller table means to save the memory. */
static bool has_standard_size(uint32_t size)
{
	return table_slot_pages(size) <= STANDARD_PAGES &&
	       table_slot_pages(size) > STANDARD_PAGES / 2;
}

bool table_is_compact(const struct table *table)
{
	return has_standard_size(table->size) ? !table->odd
					      : table->array.count == table_slot_pages(table->size);
}

int table_create(uint32_t size, size_t records, bool replaces_odd, struct table *table,
		 struct error *err)
{
	table->size = size;
	table->odd = records || replaces_odd || !has_standard_size(size);
	return array_create("shunt_table", sizeof(union page),
			    table->odd ? table_pages(size, records) : STANDARD_PAGES, !table->odd,
			    &table->array, err);
}

void table_close(struct table *table)
{
	array_close(&table->array);
}

struct swapping {
	const struct dataplane *dataplane;
	const struct swap *swaps;
	size_t count;
	int failure;
};

/* Deleting cannot be batched, so a standard table is removed by swapping a blank one in. */
static int put_batch(const struct swapping *swapping, const struct swap *swaps, size_t count,
		     bool odd)
{
	const struct dataplane *dataplane = swapping->dataplane;
	uint32_t services[SWAP_BATCH], taken = 0;
	int fds[SWAP_BATCH];

	for (size_t i = 0; i < count; i++) {
		services[taken] = swaps[i].service;
		fds[taken] = swaps[i].fd < 0 ? dataplane->blank_table : swaps[i].fd;
		taken += swaps[i].odd == odd;
	}
	return taken ? bpf_map_update_batch(odd ? dataplane->odd_tables : dataplane->tables,
					    services, fds, &taken, NULL)
		     : 0;
}

static uint32_t id_of(const struct swap *swap)
{
	struct bpf_map_info info = {};
	uint32_t size = sizeof(info);

	if (swap->fd < 0)
		return 0;
	if (bpf_obj_get_info_by_fd(swap->fd, &info, &size))
		return ID_UNKNOWN;
	return info.id | (swap->odd ? ID_ODD : 0);
}

static void swap_batch(size_t batch, void *context)
{
	struct swapping *swapping = context;
	const struct swap *swaps = swapping->swaps + batch * SWAP_BATCH;
	size_t count = MIN(SWAP_BATCH, swapping->count - batch * SWAP_BATCH);
	uint32_t *ids = swapping->dataplane->shared->table_ids, old[SWAP_BATCH];

	for (size_t i = 0; i < count; i++)
		old[i] = __atomic_exchange_n(&ids[swaps[i].service], ID_UNKNOWN, __ATOMIC_SEQ_CST);
	if (put_batch(swapping, swaps, count, true) || put_batch(swapping, swaps, count, false)) {
		__atomic_store_n(&swapping->failure, errno, __ATOMIC_RELAXED);
		return;
	}
	for (size_t i = 0; i < count; i++) {
		if (old[i] & ID_ODD && !swaps[i].odd)
			bpf_map_delete_elem(swapping->dataplane->odd_tables, &swaps[i].service);
		__atomic_store_n(&ids[swaps[i].service], id_of(&swaps[i]), __ATOMIC_RELEASE);
	}
}

int tables_swap(const struct dataplane *dataplane, const struct swap *swaps, size_t count,
		struct error *err)
{
	struct swapping swapping = { dataplane, swaps, count, 0 };

	parallel_for(howmany(count, SWAP_BATCH), SWAP_THREADS, swap_batch, &swapping);
	return swapping.failure ? fail_bpf(err, "swap a table in", swapping.failure) : 0;
}

bool table_exists(const struct dataplane *dataplane, uint32_t service)
{
	return dataplane->shared->table_ids[service];
}
