#include "daemon/build.h"

#include <pthread.h>
#include <search.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

#include "util/must.h"
#include "util/parallel.h"

/* One run of an algorithm, made by the first job that needs it and freed by the last. */
struct fill {
	struct shunt_options options;
	struct shunt_node *nodes;
	size_t count;
	pthread_mutex_t lock;
	unsigned int users;
	uint32_t *slots;
	struct holding {
		uint32_t slots;
		uint64_t which; /* a hash of them */
	} * holdings;
};

struct candidate {
	struct shunt_node node;
	const struct backend_config *config;
	struct live_backend *backend;
};

static int compare_fills(const void *left, const void *right)
{
	const struct fill *a = left, *b = right;
	int order = memcmp(&a->options, &b->options, sizeof(a->options));

	order = order ?: (int)a->count - (int)b->count;
	for (size_t i = 0; !order && i < a->count; i++)
		order = strcmp(a->nodes[i].name, b->nodes[i].name)
				?: (int)a->nodes[i].weight - (int)b->nodes[i].weight;
	return order;
}

static void free_fill(void *pointer)
{
	struct fill *fill = pointer;

	free(fill->nodes);
	free(fill->slots);
	free(fill->holdings);
	free(fill);
}

static int by_config_order(const void *left, const void *right)
{
	const struct candidate *a = left, *b = right;

	return (a->config > b->config) - (a->config < b->config);
}

static int by_name(const void *left, const void *right)
{
	return strcmp(((const struct candidate *)left)->node.name,
		      ((const struct candidate *)right)->node.name);
}

static struct fill *share_fill(struct batch *batch, const struct service_config *config,
			       const struct candidate *candidates, size_t count)
{
	struct fill *fill = xcalloc(1, sizeof(*fill)), *shared;

	fill->options = (struct shunt_options){ .algorithm = config->algorithm,
						.size = config->table_size };
	fill->nodes = xcalloc(count, sizeof(*fill->nodes));
	fill->count = count;
	pthread_mutex_init(&fill->lock, NULL);
	for (size_t i = 0; i < count; i++)
		fill->nodes[i] = candidates[i].node;
	shared = *(struct fill **)must(tsearch(fill, &batch->fills, compare_fills));
	if (shared != fill)
		free_fill(fill);
	shared->users++;
	return shared;
}

static struct lineup line_up(struct batch *batch, const struct revision *revision, bool staged)
{
	const struct service_config *config = staged ? revision->staged : revision->config;
	struct candidate *candidates = xcalloc(revision->count, sizeof(*candidates));
	struct lineup lineup = { .backends = xcalloc(revision->count, sizeof(*lineup.backends)) };
	bool ordered = config->algorithm == SHUNT_JUMP || config->algorithm == SHUNT_MODULO ||
		       config->algorithm == SHUNT_SLOTS;

	for (size_t i = 0; i < revision->count; i++) {
		const struct member *member = &revision->members[i];
		const struct backend_config *backend = staged ? member->staged : member->config;

		if (member->standing & (staged ? STANDING_COMING : STANDING_ACTIVE))
			candidates[lineup.count++] =
				(struct candidate){ { backend->name ?: member->backend->text.s,
						      backend->weight },
						    backend,
						    member->backend };
	}
	/* Where order plays no part, services that list one set differently can share a fill. */
	qsort(candidates, lineup.count, sizeof(*candidates), ordered ? by_config_order : by_name);
	for (size_t i = 0; i < lineup.count; i++)
		lineup.backends[i] = candidates[i].backend;
	if (lineup.count)
		lineup.fill = share_fill(batch, config, candidates, lineup.count);
	free(candidates);
	return lineup;
}

struct job *batch_add(struct batch *batch, struct revision *revision)
{
	if (!(batch->count & (batch->count - 1)))
		batch->jobs =
			xreallocarray(batch->jobs, 2 * batch->count + 1, sizeof(*batch->jobs));

	struct job *job = &batch->jobs[batch->count++];

	*job = (struct job){ .revision = revision, .current = line_up(batch, revision, false) };
	if (revision->staged)
		job->coming = line_up(batch, revision, true);
	return job;
}

static int run_fill(struct fill *fill, struct error *err)
{
	uint32_t *slots = xreallocarray(NULL, fill->options.size, sizeof(*slots));
	struct shunt_error error;

	if (shunt_fill_table(fill->nodes, fill->count, &fill->options, slots, &error)) {
		free(slots);
		return failf(err, "%s", error.message);
	}
	fill->slots = slots;
	fill->holdings = xcalloc(fill->count, sizeof(*fill->holdings));
	for (uint32_t slot = 0; slot < fill->options.size; slot++) {
		fill->holdings[slots[slot]].slots++;
		fill->holdings[slots[slot]].which += mix(slot + 1);
	}
	return 0;
}

/* Each slot's owner, by backend id. */
static uint16_t *owners_of(const struct lineup *lineup, uint32_t size, struct error *err)
{
	struct fill *fill = lineup->fill;
	int result = 0;

	if (!fill)
		return xcalloc(size, sizeof(uint16_t));
	pthread_mutex_lock(&fill->lock);
	if (!fill->slots)
		result = run_fill(fill, err);
	pthread_mutex_unlock(&fill->lock);
	if (result)
		return NULL;

	uint16_t *owners = xreallocarray(NULL, size, sizeof(*owners)),
		 ids[SERVICE_MAX_BACKENDS] = {};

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

static int make_table(struct job *job, const uint16_t *owners, struct error *err)
{
	if (table_create(job->old.size, job->plan.count, job->old.odd && !job->compact, &job->next,
			 err))
		return -1;
	table_write(&job->next, owners, job->plan.records, job->plan.count);
	job->swap = true;
	job->is_compact = table_is_compact(&job->next);
	return 0;
}

static int build(const struct batch *batch, struct job *job, struct error *err)
{
	const struct live_service *service = job->revision->service;
	uint16_t *owners = owners_of(&job->current, service->table_size, err), *coming = NULL;
	int result = -1;

	if (!owners || (job->revision->staged &&
			!(coming = owners_of(&job->coming, service->table_size, err))))
		goto out;
	job->old.size = service->table_size;
	if (service->revision &&
	    table_open(batch->dataplane, service->id, service->table_size, &job->old, err))
		goto out;
	handover_plan(&job->old, owners, coming, job->imported, job->import_count, &job->rules,
		      &job->plan);
	job->is_compact = table_is_compact(&job->old);
	result = !batch->dry_run && (job->plan.differs || job->compact)
			 ? make_table(job, owners, err)
			 : 0;

	/* Thousands of jobs wait for the swap, so each keeps only what it must. */
	if (!job->swap || !job->plan.count || table_is_compact(&job->old)) {
		table_close(&job->old);
		array_unmap(&job->next.array);
	} else if (job->old.array.fd > 0) {
		close(job->old.array.fd);
		job->old.array.fd = -1;
	}
out:
	free(job->plan.records);
	job->plan.records = NULL;
	free(owners);
	free(coming);
	return result;
}

static void build_one(size_t index, void *context)
{
	struct batch *batch = context;
	struct job *job = &batch->jobs[index];
	struct error err;

	if (__atomic_load_n(&batch->failed, __ATOMIC_RELAXED) || !build(batch, job, &err))
		return;
	if (!__atomic_exchange_n(&batch->failed, true, __ATOMIC_RELAXED))
		failf(&batch->err, "service %s: %s", job->revision->config->name, err.text);
}

int batch_build(struct batch *batch, struct error *err)
{
	parallel_for(batch->count, parallel_cpus(), build_one, batch);
	if (batch->failed)
		*err = batch->err;
	return batch->failed ? -1 : 0;
}

ssize_t batch_swap(struct batch *batch, const uint32_t *removed, size_t removed_count,
		   struct error *err)
{
	struct swap *swaps = xcalloc(batch->count + removed_count, sizeof(*swaps));
	ssize_t count = 0;

	for (const struct job *job = batch->jobs; job < batch->jobs + batch->count; job++)
		if (job->swap)
			swaps[count++] = (struct swap){ job->revision->service->id,
							job->next.array.fd, job->next.odd };
	for (size_t i = 0; i < removed_count; i++)
		swaps[count++] = (struct swap){ .service = removed[i], .fd = -1 };
	if (tables_swap(batch->dataplane, swaps, count, err))
		count = -1;
	for (struct job *job = batch->jobs; job < batch->jobs + batch->count; job++) {
		handover_carry_marks(&job->old, &job->next);
		table_close(&job->old);
		table_close(&job->next);
	}
	free(swaps);
	return count;
}

uint64_t job_tally(const struct job *job)
{
	uint64_t sum = 0;

	for (size_t i = 0; i < job->revision->count; i++)
		job->revision->members[i].backend->slots = 0;
	for (size_t i = 0; i < job->current.count; i++) {
		struct live_backend *backend = job->current.backends[i];
		const struct holding *holding = &job->current.fill->holdings[i];

		backend->slots = holding->slots;
		if (holding->slots)
			sum += XXH64(backend->text.s, strlen(backend->text.s), holding->which);
	}
	return sum;
}

void batch_clear(struct batch *batch)
{
	for (struct job *job = batch->jobs; job < batch->jobs + batch->count; job++) {
		table_close(&job->old);
		table_close(&job->next);
		free(job->current.backends);
		free(job->coming.backends);
		free(job->imported);
	}
	free(batch->jobs);
	tdestroy(batch->fills, free_fill);
	*batch = (struct batch){};
}
