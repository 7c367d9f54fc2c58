#include "reconcile/reconciler.h"

#include <string.h>
#include <sys/queue.h>

#include "dataplane/backends.h"
#include "dataplane/counters.h"
#include "dataplane/index.h"
#include "model/ageing.h"
#include "reconcile/announce.h"
#include "reconcile/news.h"
#include "reconcile/worker.h"
#include "util/log.h"
#include "util/must.h"
#include "util/timer.h"

#define RETRY_MS 1000
#define ROUTINE_BATCH 64  /* jobs; news cancels those that have not started */
#define DATE_SLOTS_MS 100 /* after a table is published, its new slots are dated this soon */

/* Why a pool waits for a table. The queues are served in this order. */
enum need {
	NEED_NOTHING,
	NEED_NEWS,    /* a backend has failed or come back */
	NEED_OFFERED, /* a change has built it, and it only has to be swapped in */
	NEED_ROUTINE, /* a change's table has gone stale, or the one in force can be compacted */
	NEEDS
};

/* The reconciler's own notes on the pool with the same id. */
struct pool_work {
	TAILQ_ENTRY(pool_work) link;
	enum need need;
	struct plan *plan;		/* while it waits: the latest */
	const struct revision *planned; /* what that is for */
	bool building, loose;
	struct job *offered;
};

struct reconciler {
	struct reconciler_parts parts;
	struct event *step, *alarm;
	uint64_t alarm_at;
	bool poked, index_is_stale;
	struct announcer announcer;
	void (*on_progress)(void *context);
	void *progress_context;

	struct worker *worker;
	pthread_mutex_t priority;
	struct batch batch; /* the worker's */
	bool batch_is_routine;
	TAILQ_HEAD(, pool_work) queues[NEEDS];
	struct pool_work work[POOL_ID_LIMIT];
};

static void poke_at(struct reconciler *reconciler, uint64_t time)
{
	if (time >= reconciler->alarm_at)
		return;

	uint64_t now = now_ms();

	reconciler->alarm_at = time;
	event_base_update_cache_time(reconciler->parts.base);
	timer_set(reconciler->alarm, time - MIN(time, now) + 1);
}

/* It drops the plan that the pool has waited with. */
static void set_need(struct reconciler *reconciler, uint32_t pool, enum need need)
{
	struct pool_work *work = &reconciler->work[pool];

	free(work->plan);
	work->plan = NULL;
	if (work->need == need)
		return;
	if (work->need)
		TAILQ_REMOVE(&reconciler->queues[work->need], work, link);
	work->need = need;
	if (!need)
		return;
	TAILQ_INSERT_TAIL(&reconciler->queues[need], work, link);
	timer_set(reconciler->step, 0);
}

static void write_backends(struct reconciler *reconciler, const struct revision *revision,
			   const struct plan *plan, bool newcomers_only)
{
	struct backend_rule *rules = backend_rules(revision, plan);

	for (size_t i = 0; i < revision->count; i++) {
		const struct backend *backend = revision->members[i].backend;

		if (!newcomers_only || backend->references == 1)
			backend_write(reconciler->parts.dataplane, &rules[i], backend->hop,
				      interfaces_is_only(reconciler->parts.interfaces,
							 backend->hop->ifindex));
	}
	free(rules);
}

/* Plans the wanted revision, and does all that the plan asks for but the table. */
static struct plan *follow_plan(struct reconciler *reconciler, const struct pool *pool)
{
	const struct observer *observer = &reconciler->parts.observer;
	uint64_t now = now_ms();

	model_wake(reconciler->parts.model, now);

	struct plan *plan = observer_plan(observer, reconciler->parts.model, pool->wanted, now);

	plan_keep(pool->wanted, plan);
	write_backends(reconciler, pool->wanted, plan, false);
	observer_ask(observer, pool->wanted, plan);
	poke_at(reconciler, plan->wake_at);
	return plan;
}

static enum need find_need(const struct pool_work *work, const struct pool *pool,
			   const struct plan *plan)
{
	if (!plan_needs_table(pool->wanted, plan))
		return work->loose && !pool->slots.handovers && !pool->slots.second_chance &&
				       !pool->proposed && !pool->is_donor
			       ? NEED_ROUTINE
			       : NEED_NOTHING;
	if (plan->build_at)
		return NEED_NOTHING;
	if (pool->wanted == pool->revision || plan_has_news(pool->wanted, plan))
		return NEED_NEWS;
	return work->offered && table_spec_holds(work->offered->spec, plan) ? NEED_OFFERED
									    : NEED_ROUTINE;
}

void reconciler_plan(struct reconciler *reconciler, struct pool *pool)
{
	if (!pool || !pool->wanted || !pool->wanted->config)
		return;

	struct pool_work *work = &reconciler->work[pool->id];
	struct plan *plan = follow_plan(reconciler, pool);

	if (reconciler->batch_is_routine && plan_has_news(pool->wanted, plan) &&
	    plan_needs_table(pool->wanted, plan))
		batch_cancel(&reconciler->batch);
	/* A pool whose table is being built waits in no queue. It is planned after that. */
	set_need(reconciler, pool->id, work->building ? NEED_NOTHING : find_need(work, pool, plan));
	if (!work->building && !plan_needs_table(pool->wanted, plan)) {
		news_log_plan(pool->wanted, plan);
		pool_publish_plan(pool->wanted, plan);
	}
	if (!work->need) {
		free(plan);
		return;
	}
	work->plan = plan;
	work->planned = pool->wanted;
}

/* Returns whether this host has gained or lost a VIP. */
static bool note_local_vips(struct reconciler *reconciler)
{
	struct model *model = reconciler->parts.model;
	bool changed = false;

	for (size_t i = 0; i < model->service_count; i++) {
		struct service *service = &model->services[i];
		bool local = net_is_local(reconciler->parts.observer.net, &service->vip.address);

		changed |= local != service->local;
		service->local = local;
	}
	return changed;
}

void reconciler_plan_all(struct reconciler *reconciler)
{
	reconciler->poked = false;
	interfaces_follow(reconciler->parts.interfaces);
	for (uint32_t id = 1; id < POOL_ID_LIMIT; id++)
		reconciler_plan(reconciler, reconciler->parts.model->pools[id]);
	reconciler->index_is_stale |= note_local_vips(reconciler);
	timer_set(reconciler->step, 0);
}

void reconciler_announce(struct reconciler *reconciler)
{
	const struct reconciler_parts *parts = &reconciler->parts;

	if (parts->state->running)
		announce(&reconciler->announcer, parts->model, parts->state, parts->interfaces);
}

static void publish_index(struct reconciler *reconciler)
{
	const struct reconciler_parts *parts = &reconciler->parts;
	struct service_rule *rules = service_rules(parts->model);

	index_publish(parts->dataplane, rules, parts->model->service_count,
		      parts->state->running->hash_seed);
	reconciler->index_is_stale = false;
	free(rules);
}

void reconciler_publish_services(struct reconciler *reconciler)
{
	note_local_vips(reconciler);
	publish_index(reconciler);
	reconciler->announcer.is_stale = true;
}

static uint64_t packets_of(void *dataplane, uint16_t backend)
{
	return counters_of_backend(dataplane, backend).packets;
}

void reconciler_note_traffic(struct reconciler *reconciler, struct pool *pool, uint64_t now)
{
	ageing_note_traffic(pool, packets_of, reconciler->parts.dataplane, now);
}

void reconciler_age(struct reconciler *reconciler, struct pool *pool, bool only_if_no_flows)
{
	const struct reconciler_parts *parts = &reconciler->parts;
	uint32_t handovers = pool->slots.handovers;
	uint64_t now = now_ms();
	struct error err;

	model_wake(parts->model, now);
	if (only_if_no_flows) {
		if (!handovers || reconciler_is_building(reconciler, pool))
			return;
		counters_refresh(parts->dataplane);
		reconciler_note_traffic(reconciler, pool, now);
		if (!ageing_finds_no_flows(parts->model, pool, now))
			return;
	}

	struct slot_ageing ageing = ageing_of_slots(parts->model, pool, now);

	ageing.no_flows = only_if_no_flows;
	if (table_age(parts->dataplane, pool, &ageing, &err))
		log_error("service %s: %s", pool->revision->config->name, err.text);
	else if (handovers && !pool->slots.handovers && !only_if_no_flows)
		log_info("service %s: the handover has ended", pool->revision->config->name);
	if (!pool->slots.handovers && !pool->slots.second_chance)
		reconciler_plan(reconciler, pool);
}

static void note_slots(const struct job *job)
{
	const struct revision *revision = job->spec->revision;

	for (size_t i = 0; i < revision->count; i++)
		revision->members[i].backend->slots = 0;
	for (size_t i = 0; i < job->spec->current.count; i++)
		job->spec->current.backends[i]->slots = job->slots[i];
	revision->pool->digest = job->digest;
}

static void note_published(struct reconciler *reconciler, const struct job *job)
{
	struct pool *pool = job->spec->revision->pool;
	struct traits traits = pool->traits;
	uint64_t now = now_ms();

	reconciler->work[pool->id].loose = job->form == TABLE_LOOSE;
	if (job->compacts)
		return;
	news_log_plan(job->spec->revision, job->spec->plan);
	pool_publish_table(reconciler->parts.model, job->spec, &job->result);
	note_slots(job);
	reconciler->index_is_stale |= memcmp(&traits, &pool->traits, sizeof(traits)) != 0;
	reconciler_age(reconciler, pool, true);
	/* Changes that follow one another closely must not keep the slots from ageing. */
	if (ageing_is_due(reconciler->parts.model, pool, now))
		reconciler_age(reconciler, pool, false);
	pool->next_ageing = MIN(pool->next_ageing, now + DATE_SLOTS_MS);
	news_log_table(job);
}

static void retry_later(struct reconciler *reconciler, const struct error *err)
{
	log_error("%s; trying again", err->text);
	poke_at(reconciler, now_ms() + RETRY_MS);
}

static void publish(struct reconciler *reconciler, struct job **jobs, size_t count)
{
	struct table_swap swaps[TABLES_SWAPPED_AT_ONCE];
	size_t swap_count = 0;
	struct error err;

	for (size_t i = 0; i < count; i++)
		if (jobs[i]->map)
			swaps[swap_count++] =
				(struct table_swap){ jobs[i]->spec->pool, jobs[i]->map };

	bool swapped =
		!swap_count || !tables_swap(reconciler->parts.dataplane, swaps, swap_count, &err);

	if (!swapped)
		retry_later(reconciler, &err);
	for (size_t i = 0; i < count; i++) {
		struct pool *pool = jobs[i]->spec->revision->pool;

		reconciler->work[pool->id].building = false;
		if (!swapped)
			pool->generation++;
		else if (jobs[i]->state == JOB_BUILT)
			note_published(reconciler, jobs[i]);
		if (swapped && jobs[i]->state != JOB_FAILED)
			reconciler_plan(reconciler, pool);
	}
}

static void build(void *context)
{
	struct reconciler *reconciler = context;

	pthread_mutex_lock(&reconciler->priority);
	batch_build(&reconciler->batch);
	pthread_mutex_unlock(&reconciler->priority);
}

/* Takes the first pool off a queue. Returns its plan, or NULL if a change has overtaken that. */
static struct plan *take_pool(struct reconciler *reconciler, enum need need, struct pool **pool)
{
	struct pool_work *work = TAILQ_FIRST(&reconciler->queues[need]);
	uint32_t id = work - reconciler->work;
	struct plan *plan = NULL;

	*pool = reconciler->parts.model->pools[id];
	if (*pool && (*pool)->wanted == work->planned) {
		plan = work->plan;
		work->plan = NULL;
		work->building = true;
	}
	set_need(reconciler, id, NEED_NOTHING);
	return plan;
}

static void start_building(struct reconciler *reconciler, enum need need, size_t most)
{
	struct batch *batch = &reconciler->batch;

	if (worker_is_busy(reconciler->worker))
		return;
	batch->dataplane = reconciler->parts.dataplane;
	while (batch->jobs.count < most && !TAILQ_EMPTY(&reconciler->queues[need])) {
		struct pool *pool;
		struct plan *plan = take_pool(reconciler, need, &pool);

		if (!plan)
			continue;

		struct pool_work *work = &reconciler->work[pool->id];
		bool compacts = !plan_needs_table(pool->wanted, plan);

		if (work->offered && work->offered->spec->revision == pool->wanted) {
			job_free(work->offered);
			work->offered = NULL;
		}
		batch_add(batch, table_spec_new(pool->wanted, plan), compacts);
	}
	reconciler->batch_is_routine = batch->jobs.count && need == NEED_ROUTINE;
	if (batch->jobs.count)
		worker_start(reconciler->worker, build);
}

static void publish_offered(struct reconciler *reconciler)
{
	struct job *jobs[TABLES_SWAPPED_AT_ONCE];
	size_t count = 0;

	while (count < ARRAY_SIZE(jobs) && !TAILQ_EMPTY(&reconciler->queues[NEED_OFFERED])) {
		struct pool *pool;
		struct plan *plan = take_pool(reconciler, NEED_OFFERED, &pool);

		if (!plan)
			continue;
		jobs[count] = reconciler->work[pool->id].offered;
		reconciler->work[pool->id].offered = NULL;
		/* The same table does for both, and this plan is the newer. */
		free(jobs[count]->spec->plan);
		jobs[count++]->spec->plan = plan;
	}
	publish(reconciler, jobs, count);
	while (count)
		job_free(jobs[--count]);
}

/* Removes the tables of pools that have left the index. */
static void remove_unlisted(struct reconciler *reconciler)
{
	struct model *model = reconciler->parts.model;
	struct table_swap swaps[TABLES_SWAPPED_AT_ONCE];
	size_t count = MIN(model->unlisted_count, ARRAY_SIZE(swaps));
	struct error err;

	if (!count)
		return;
	for (size_t i = 0; i < count; i++)
		swaps[i] = (struct table_swap){
			.pool = model->unlisted[model->unlisted_count - 1 - i]
		};
	index_wait(reconciler->parts.dataplane);
	if (tables_swap(reconciler->parts.dataplane, swaps, count, &err)) {
		retry_later(reconciler, &err);
		return;
	}
	for (size_t i = 0; i < count; i++) {
		set_need(reconciler, swaps[i].pool, NEED_NOTHING);
		reconciler->work[swaps[i].pool].loose = false;
		model_free_pool_id(model, swaps[i].pool);
	}
	model->unlisted_count -= count;
	timer_set(reconciler->step, 0);
}

static void free_spent(struct reconciler *reconciler, bool end_backends)
{
	struct model *model = reconciler->parts.model;

	for (size_t i = 0; i < model->spent.count; i++) {
		struct revision *revision = model->spent.items[i];

		for (size_t j = 0; end_backends && j < revision->count; j++)
			if (revision->members[j].backend->references == 1)
				backend_end(reconciler->parts.dataplane,
					    revision->members[j].backend->id);
		observer_unwatch(&reconciler->parts.observer, revision);
		revision_free(model, revision);
	}
	list_clear(&model->spent);
}

static void finish_step(struct reconciler *reconciler)
{
	free_spent(reconciler, true);
	if (reconciler->index_is_stale && reconciler->parts.state->running)
		publish_index(reconciler);
	if (reconciler->on_progress)
		reconciler->on_progress(reconciler->progress_context);
	reconciler_announce(reconciler);
}

/* Each step swaps at most one slice of tables, so that the loop soon hears the next news. */
static void on_step(evutil_socket_t fd, short events, void *context)
{
	struct reconciler *reconciler = context;

	(void)fd, (void)events;
	if (reconciler->poked)
		reconciler_plan_all(reconciler);
	start_building(reconciler, NEED_NEWS, TABLES_SWAPPED_AT_ONCE);
	start_building(reconciler, NEED_ROUTINE, ROUTINE_BATCH);
	if (TAILQ_EMPTY(&reconciler->queues[NEED_OFFERED])) {
		remove_unlisted(reconciler);
	} else {
		publish_offered(reconciler);
		timer_set(reconciler->step, 0);
	}
	finish_step(reconciler);
}

static void on_built(void *context)
{
	struct reconciler *reconciler = context;
	struct batch *batch = &reconciler->batch;

	reconciler->batch_is_routine = false;
	if (batch->failed)
		retry_later(reconciler, &batch->err);
	publish(reconciler, (struct job **)batch->jobs.items, batch->jobs.count);
	batch_clear(batch);
	timer_set(reconciler->step, 0);
	finish_step(reconciler);
}

static void on_alarm(evutil_socket_t fd, short events, void *context)
{
	struct reconciler *reconciler = context;

	(void)fd, (void)events;
	reconciler->alarm_at = UINT64_MAX;
	reconciler_poke(reconciler);
}

struct reconciler *reconciler_open(const struct reconciler_parts *parts)
{
	struct reconciler *reconciler = xcalloc(1, sizeof(*reconciler));

	reconciler->parts = *parts;
	reconciler->step = must(evtimer_new(parts->base, on_step, reconciler));
	reconciler->alarm = must(evtimer_new(parts->base, on_alarm, reconciler));
	reconciler->alarm_at = UINT64_MAX;
	reconciler->worker = worker_new(parts->base, on_built, reconciler);
	pthread_mutex_init(&reconciler->priority, NULL);
	for (int need = 0; need < NEEDS; need++)
		TAILQ_INIT(&reconciler->queues[need]);
	return reconciler;
}

void reconciler_clear_spent(struct reconciler *reconciler)
{
	free_spent(reconciler, true);
	timer_set(reconciler->step, 0);
}

void reconciler_close(struct reconciler *reconciler)
{
	batch_cancel(&reconciler->batch);
	worker_wait(reconciler->worker);
	batch_clear(&reconciler->batch);
	for (uint32_t id = 1; id < POOL_ID_LIMIT; id++)
		if (reconciler->work[id].need)
			set_need(reconciler, id, NEED_NOTHING);
	model_abandon(reconciler->parts.model);
	free_spent(reconciler, false);
	worker_free(reconciler->worker);
	event_free(reconciler->step);
	event_free(reconciler->alarm);
	free(reconciler);
}

void reconciler_poke(struct reconciler *reconciler)
{
	reconciler->poked = true;
	timer_set(reconciler->step, 0);
}

void reconciler_on_progress(struct reconciler *reconciler, void (*callback)(void *context),
			    void *context)
{
	reconciler->on_progress = callback;
	reconciler->progress_context = context;
}

pthread_mutex_t *reconciler_priority(struct reconciler *reconciler)
{
	return &reconciler->priority;
}

void reconciler_write_newcomers(struct reconciler *reconciler, const struct revision *revision,
				const struct plan *plan)
{
	write_backends(reconciler, revision, plan, true);
}

void reconciler_offer(struct reconciler *reconciler, struct job *job)
{
	reconciler->work[job->spec->pool].offered = job;
}

bool reconciler_is_building(const struct reconciler *reconciler, const struct pool *pool)
{
	return reconciler->work[pool->id].building;
}
