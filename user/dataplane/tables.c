#include "dataplane/tables.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <unistd.h>

#include "dataplane/pages.h"
#include "util/parallel.h"

/*
 * An update sleeps for an RCU grace period, some milliseconds, and Linux 6.1 does so for each table
 * of a batch. Threads that sleep together share one.
 */
#define SWAP_THREADS 64
#define SWAP_BATCH (TABLES_SWAPPED_AT_ONCE / SWAP_THREADS)

/*
 * On Linux 6.1 even a lookup in a map of maps sleeps so, which for every pool id takes minutes.
 * So shared->table_ids has each table's map id, or 0 for none. It has ID_UNKNOWN during a swap, and
 * after a crash in one, and then the kernel is asked.
 */
#define ID_VARIABLE 0x80000000 /* map ids leave this bit free */
#define ID_UNKNOWN UINT32_MAX

/* Thousands may wait for their swap, so they are not mapped meanwhile. */
struct table_map {
	int fd;
	uint32_t size;
	bool variable; /* see maps.h */
	bool has_records;
};

static int open_in_force(const struct dataplane *dataplane, uint32_t pool, struct array *array,
			 bool *variable, struct error *err)
{
	uint32_t id = __atomic_load_n(&dataplane->shared->table_ids[pool], __ATOMIC_ACQUIRE);
	int fd = id && id != ID_UNKNOWN ? bpf_map_get_fd_by_id(id & ~ID_VARIABLE) : -1;

	*array = (struct array){ .fd = -1 };
	*variable = id & ID_VARIABLE;
	if (!id)
		return 0;
	if (fd >= 0)
		return array_adopt(fd, array, err);
	if (array_open(dataplane->variable_tables, pool, array, err))
		return -1;
	*variable = array->memory;
	return *variable ? 0 : array_open(dataplane->tables, pool, array, err);
}

/* Someone who asks for a much smaller table means to save the memory. */
static bool has_standard_size(uint32_t size)
{
	return slot_page_count(size) <= STANDARD_PAGES &&
	       slot_page_count(size) > STANDARD_PAGES / 2;
}

static enum table_form form_of(const struct pages *pages, bool variable)
{
	bool compact = has_standard_size(pages->size)
			       ? !variable
			       : pages->array.count == slot_page_count(pages->size);

	return !pages->array.memory ? TABLE_ABSENT : compact ? TABLE_COMPACT : TABLE_LOOSE;
}

static int pages_open(const struct dataplane *dataplane, uint32_t pool, uint32_t size,
		      struct pages *pages, enum table_form *form, struct error *err)
{
	bool variable;

	pages->size = size;
	if (open_in_force(dataplane, pool, &pages->array, &variable, err))
		return -1;
	if (pages->array.count < slot_page_count(size))
		array_close(&pages->array);
	if (form)
		*form = form_of(pages, variable);
	return 0;
}

int table_read(const struct dataplane *dataplane, uint32_t pool, struct table *table,
	       enum table_form *form, struct error *err)
{
	struct pages pages;

	if (pages_open(dataplane, pool, table->size, &pages, form, err))
		return -1;
	array_page_in(&pages.array, 0);
	if (pages.array.memory)
		pages_read(&pages, table);
	array_close(&pages.array);
	return 0;
}

int table_read_slot(const struct dataplane *dataplane, const struct pool *pool, uint32_t number,
		    struct slot *slot, struct error *err)
{
	struct pages pages;

	if (pages_open(dataplane, pool->id, pool->table_size, &pages, NULL, err))
		return -1;
	*slot = pages_read_slot(&pages, number);
	array_close(&pages.array);
	return 0;
}

int table_age(const struct dataplane *dataplane, struct pool *pool,
	      const struct slot_ageing *ageing, struct error *err)
{
	struct pages pages;

	if (pages_open(dataplane, pool->id, pool->table_size, &pages, NULL, err))
		return -1;
	array_page_in(&pages.array, slot_page_count(pages.size) * sizeof(union page));
	pool->slots = pages_age(&pages, ageing);
	array_close(&pages.array);
	return 0;
}

struct table_map *table_map_new(const struct table *table, bool loose, enum table_form *form,
				struct error *err)
{
	bool variable = table->slot_count || loose || !has_standard_size(table->size);
	struct pages pages = { .size = table->size };

	if (array_create("shunt_table", sizeof(union page),
			 variable ? page_count(table) : STANDARD_PAGES, !variable, &pages.array,
			 err))
		return NULL;
	array_page_in(&pages.array, 0);
	pages_write(&pages, table);
	*form = form_of(&pages, variable);
	array_unmap(&pages.array);

	struct table_map *map = xcalloc(1, sizeof(*map));

	*map = (struct table_map){ pages.array.fd, table->size, variable, table->slot_count };
	return map;
}

void table_map_free(struct table_map *map)
{
	if (map)
		close(map->fd);
	free(map);
}

struct swapping {
	const struct dataplane *dataplane;
	const struct table_swap *swaps;
	size_t count;
	bool failed;
	struct error *err;
};

static bool is_variable(const struct table_swap *swap)
{
	return swap->map && swap->map->variable;
}

/* Deleting cannot be batched, so a standard table is removed by swapping a blank one in. */
static int put_batch(const struct dataplane *dataplane, const struct table_swap *swaps,
		     size_t count, bool variable)
{
	uint32_t pools[SWAP_BATCH], taken = 0;
	int fds[SWAP_BATCH];

	for (size_t i = 0; i < count; i++) {
		pools[taken] = swaps[i].pool;
		fds[taken] = swaps[i].map ? swaps[i].map->fd : dataplane->blank_table;
		taken += is_variable(&swaps[i]) == variable;
	}
	return taken ? bpf_map_update_batch(variable ? dataplane->variable_tables
						     : dataplane->tables,
					    pools, fds, &taken, NULL)
		     : 0;
}

static uint32_t id_of(const struct table_swap *swap)
{
	struct bpf_map_info info = {};
	uint32_t size = sizeof(info);

	if (!swap->map)
		return 0;
	if (bpf_obj_get_info_by_fd(swap->map->fd, &info, &size))
		return ID_UNKNOWN;
	return info.id | (swap->map->variable ? ID_VARIABLE : 0);
}

static int exchange(const struct dataplane *dataplane, const struct table_swap *swaps, size_t count,
		    struct error *err)
{
	uint32_t *ids = dataplane->shared->table_ids, old[SWAP_BATCH];

	for (size_t i = 0; i < count; i++)
		old[i] = __atomic_exchange_n(&ids[swaps[i].pool], ID_UNKNOWN, __ATOMIC_SEQ_CST);
	if (put_batch(dataplane, swaps, count, true) || put_batch(dataplane, swaps, count, false))
		return fail_bpf(err, "swap a table in", errno);
	for (size_t i = 0; i < count; i++) {
		if (old[i] & ID_VARIABLE && !is_variable(&swaps[i]))
			bpf_map_delete_elem(dataplane->variable_tables, &swaps[i].pool);
		__atomic_store_n(&ids[swaps[i].pool], id_of(&swaps[i]), __ATOMIC_RELEASE);
	}
	return 0;
}

/* Maps both tables if both may have records. That can fail, so it comes before the swap. */
static int open_for_marks(const struct dataplane *dataplane, const struct table_swap *swap,
			  struct pages *old, struct pages *next, struct error *err)
{
	if (!swap->map || !swap->map->has_records ||
	    !(__atomic_load_n(&dataplane->shared->table_ids[swap->pool], __ATOMIC_ACQUIRE) &
	      ID_VARIABLE))
		return 0;
	next->size = swap->map->size;
	return pages_open(dataplane, swap->pool, swap->map->size, old, NULL, err)
		       ?: array_adopt(dup(swap->map->fd), &next->array, err);
}

static void swap_batch(size_t batch, void *context)
{
	struct swapping *swapping = context;
	const struct table_swap *swaps = swapping->swaps + batch * SWAP_BATCH;
	size_t count = MIN(SWAP_BATCH, swapping->count - batch * SWAP_BATCH);
	struct pages old[SWAP_BATCH] = {}, next[SWAP_BATCH] = {};
	struct error err;
	int result = 0;

	for (size_t i = 0; !result && i < count; i++)
		result = open_for_marks(swapping->dataplane, &swaps[i], &old[i], &next[i], &err);
	result = result ?: exchange(swapping->dataplane, swaps, count, &err);
	for (size_t i = 0; i < count; i++) {
		if (next[i].array.memory)
			pages_carry_marks(&old[i], &next[i]);
		array_close(&old[i].array);
		array_close(&next[i].array);
	}
	if (result && !__atomic_exchange_n(&swapping->failed, true, __ATOMIC_RELAXED))
		*swapping->err = err;
}

int tables_swap(struct dataplane *dataplane, const struct table_swap *swaps, size_t count,
		struct error *err)
{
	struct swapping swapping = { dataplane, swaps, count, false, err };

	parallel_for(howmany(count, SWAP_BATCH), SWAP_THREADS, swap_batch, &swapping);
	if (!swapping.failed)
		dataplane->idle_index_is_free = true;
	return swapping.failed ? -1 : 0;
}
