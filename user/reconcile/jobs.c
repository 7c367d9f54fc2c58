#include "reconcile/jobs.h"

#include <search.h>
#include <string.h>
#include <xxhash.h>

#include "flow.h"
#include "util/heap.h"
#include "util/must.h"
#include "util/parallel.h"

/* One run of an algorithm. The first job that needs it runs it, and the last frees its slots. */
struct fill {
	const struct lineup *lineup;
	pthread_mutex_t lock;
	unsigned int users;
	uint32_t *slots; /* each one's place in the lineup */
	struct holding {
		uint32_t slots;
		uint64_t which; /* a hash of them */
	} * holdings;
};

static int compare_fills(const void *left, const void *right)
{
	const struct lineup *a = ((const struct fill *)left)->lineup,
			    *b = ((const struct fill *)right)->lineup;
	int order = (int)a->options.algorithm - (int)b->options.algorithm;

	order = order ?: (int)a->options.size - (int)b->options.size;
	order = order ?: (int)a->count - (int)b->count;
	for (size_t i = 0; !order && i < a->count; i++)
		order = strcmp(a->nodes[i].name, b->nodes[i].name)
				?: (int)a->nodes[i].weight - (int)b->nodes[i].weight;
	return order;
}

static void free_fill(void *pointer)
{
	struct fill *fill = pointer;

	free(fill->slots);
	free(fill->holdings);
	free(fill);
}

/* NULL for an empty lineup. */
static struct fill *share_fill(struct batch *batch, const struct lineup *lineup)
{
	if (!lineup->count)
		return NULL;

	struct fill *fill = xcalloc(1, sizeof(*fill)), *shared;

	fill->lineup = lineup;
	pthread_mutex_init(&fill->lock, NULL);
	shared = *(struct fill **)must(tsearch(fill, &batch->fills, compare_fills));
	if (shared != fill)
		free_fill(fill);
	shared->users++;
	return shared;
}

struct job *batch_add(struct batch *batch, struct table_spec *spec, bool compacts)
{
	struct job *job = xcalloc(1, sizeof(*job));

	*job = (struct job){ .spec = spec, .compacts = compacts };
	if (!compacts) {
		job->current = share_fill(batch, &spec->current);
		job->coming = share_fill(batch, &spec->coming);
	}
	list_add(&batch->jobs, job);
	return job;
}

static int run_fill(struct fill *fill, struct error *err)
{
	const struct lineup *lineup = fill->lineup;
	uint32_t *slots = xalloc_resident(lineup->options.size, sizeof(*slots));
	struct shunt_error error;

	if (shunt_fill_table(lineup->nodes, lineup->count, &lineup->options, slots, &error)) {
		free(slots);
		return failf(err, "%s", error.message);
	}
	fill->slots = slots;
	fill->holdings = xcalloc(lineup->count, sizeof(*fill->holdings));
	for (uint32_t slot = 0; slot < lineup->options.size; slot++) {
		fill->holdings[slots[slot]].slots++;
		fill->holdings[slots[slot]].which += mix(slot + 1);
	}
	return 0;
}

/* Each slot's owner, by backend id. */
static uint16_t *owners_of(const struct lineup *lineup, struct fill *fill, struct error *err)
{
	uint32_t size = lineup->options.size;
	int result = 0;

	if (!fill)
		return xcalloc(size, sizeof(uint16_t));
	pthread_mutex_lock(&fill->lock);
	if (!fill->slots)
		result = run_fill(fill, err);
	pthread_mutex_unlock(&fill->lock);
	if (result)
		return NULL;

	uint16_t *owners = xalloc_resident(size, sizeof(*owners)), ids[SERVICE_MAX_BACKENDS] = {};

	for (size_t i = 0; i < lineup->count; i++)
		ids[i] = lineup->backends[i]->id;
	for (uint32_t slot = 0; slot < size; slot++)
		owners[slot] = ids[fill->slots[slot]];
	if (!__atomic_sub_fetch(&fill->users, 1, __ATOMIC_ACQ_REL)) {
		free(fill->slots);
		fill->slots = NULL;
	}
	return owners;
}

static void tally(struct job *job)
{
	const struct lineup *lineup = &job->spec->current;

	job->slots = xcalloc(lineup->count, sizeof(*job->slots));
	for (size_t i = 0; i < lineup->count; i++) {
		const struct holding *holding = &job->current->holdings[i];
		const char *address = lineup->backends[i]->text.s;

		job->slots[i] = holding->slots;
		if (holding->slots)
			job->digest += XXH64(address, strlen(address), holding->which);
	}
}

static int build(const struct batch *batch, struct job *job, struct error *err)
{
	const struct table_spec *spec = job->spec;
	struct table base = { .size = spec->size }, next = { .size = spec->size };
	uint16_t *coming = NULL;
	int result = -1;

	if (!(next.owners = owners_of(&spec->current, job->current, err)) ||
	    (spec->has_coming && !(coming = owners_of(&spec->coming, job->coming, err))) ||
	    (spec->base && table_read(batch->dataplane, spec->base, &base, &job->form, err)))
		goto out;
	tally(job);
	job->result = table_derive(spec, &base, coming, &next);
	result = 0;
	if (batch->dry_run || !job->result.differs)
		goto out;
	job->map = table_map_new(&next, job->form == TABLE_LOOSE, &job->form, err);
	result = job->map ? 0 : -1;
out:
	table_clear(&next);
	free(coming);
	return result;
}

static int compact(const struct batch *batch, struct job *job, struct error *err)
{
	struct table table = { .size = job->spec->size };

	if (table_read(batch->dataplane, job->spec->pool, &table, &job->form, err))
		return -1;
	if (job->form == TABLE_ABSENT)
		return 0;
	job->map = table_map_new(&table, false, &job->form, err);
	table_clear(&table);
	return job->map ? 0 : -1;
}

static void build_one(size_t index, void *context)
{
	struct batch *batch = context;
	struct job *job = batch->jobs.items[index];
	struct error err;

	if (batch->yield_to) {
		pthread_mutex_lock(batch->yield_to);
		pthread_mutex_unlock(batch->yield_to);
	}
	if (batch_is_cancelled(batch))
		return;
	job->state = (job->compacts ? compact : build)(batch, job, &err) ? JOB_FAILED : JOB_BUILT;
	if (job->state == JOB_BUILT)
		return;
	if (batch->all_or_nothing)
		batch_cancel(batch);
	if (!__atomic_exchange_n(&batch->failed, true, __ATOMIC_RELAXED))
		failf(&batch->err, "service %s: %s", job->spec->revision->config->name, err.text);
}

void batch_build(struct batch *batch)
{
	bool is_large = batch->jobs.count >= LARGE_BATCH;

	if (is_large)
		heap_begin_reuse();
	parallel_for(batch->jobs.count, parallel_cpus(), build_one, batch);
	if (is_large)
		heap_end_reuse();
}

void batch_cancel(struct batch *batch)
{
	__atomic_store_n(&batch->cancelled, true, __ATOMIC_RELAXED);
}

bool batch_is_cancelled(const struct batch *batch)
{
	return __atomic_load_n(&batch->cancelled, __ATOMIC_RELAXED);
}

void job_free(struct job *job)
{
	if (!job)
		return;
	table_map_free(job->map);
	table_spec_free(job->spec);
	free(job->slots);
	free(job);
}

void batch_clear(struct batch *batch)
{
	tdestroy(batch->fills, free_fill);
	for (size_t i = 0; i < batch->jobs.count; i++)
		job_free(batch->jobs.items[i]);
	list_clear(&batch->jobs);
	*batch = (struct batch){};
}
