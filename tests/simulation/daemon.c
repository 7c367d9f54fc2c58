/* Drives the model as user/reconcile/ does, with time for anything to happen between steps. */
#include <string.h>

#include "simulation.h"

#define TICK_MS 200
#define PATIENCE_MS 500

/* A table that has been built, and may be published from `ready_at` on. */
struct job {
	struct table_spec *spec;
	struct table table;
	struct handover_result result;
	uint64_t ready_at;
};

enum phase {
	PHASE_IDLE,
	PHASE_AWAITS_NEWCOMERS,
	PHASE_BUILDS,
	PHASE_DECIDED,
	PHASE_SWITCHED
};

static struct {
	struct model *model;
	struct config *running, *next;
	struct wish next_wish;
	struct transition transition;
	enum phase phase;
	uint64_t deadline, wake_at, next_tick;
	struct job jobs[MAX_POOLS], offered[MAX_POOLS];
	bool poked;
} state;
static struct wish saved;

/* With no pool, a free place. */
static struct job *job_of(struct job *jobs, const struct pool *pool)
{
	for (struct job *job = jobs; job < jobs + MAX_POOLS; job++)
		if ((job->spec ? job->spec->revision->pool : NULL) == pool)
			return job;
	return NULL;
}

static void drop_job(struct job *job)
{
	if (job->spec)
		table_spec_free(job->spec);
	table_clear(&job->table);
	job->spec = NULL;
}

static void build(struct job *jobs, struct revision *revision, struct plan *plan)
{
	struct job *job = job_of(jobs, NULL);
	struct table_spec *spec = table_spec_new(revision, plan);
	const struct lineup *lineup = &spec->current;
	struct table base = kernel_read_table(spec->base);
	struct shunt_error error;
	uint32_t places[TABLE_SIZE];

	*job = (struct job){ spec,
			     { .size = TABLE_SIZE,
			       .owners = xcalloc(TABLE_SIZE, sizeof(uint16_t)) },
			     .ready_at = world.now + draw(draw(8) ? 100 : 400) };
	if (lineup->count &&
	    shunt_fill_table(lineup->nodes, lineup->count, &lineup->options, places, &error))
		fail("%s", error.message);
	for (uint32_t slot = 0; lineup->count && slot < TABLE_SIZE; slot++)
		job->table.owners[slot] = lineup->backends[places[slot]]->id;
	job->result = table_derive(spec, &base, NULL, &job->table);
}

static void clear_spent(bool end_backends)
{
	struct model *model = state.model;

	for (size_t i = 0; i < model->spent.count; i++) {
		struct revision *revision = model->spent.items[i];

		for (size_t j = 0; end_backends && j < revision->count; j++)
			if (revision->members[j].backend->references == 1)
				kernel_end_backend(revision->members[j].backend->id);
		watchers_unwatch(revision);
		revision_free(model, revision);
	}
	list_clear(&model->spent);
}

static void publish_index(void)
{
	kernel_write_index(service_rules(state.model), state.model->service_count);
}

static void age(struct pool *pool, bool only_if_no_flows)
{
	if (only_if_no_flows) {
		ageing_note_traffic(pool, kernel_packets, NULL, world.now);
		if (job_of(state.jobs, pool) ||
		    !ageing_finds_no_flows(state.model, pool, world.now))
			return;
	}

	struct slot_ageing ageing = ageing_of_slots(state.model, pool, world.now);

	ageing.no_flows = only_if_no_flows;
	pool->slots = kernel_age_table(pool->id, &ageing);
}

static void publish(struct job *job)
{
	struct pool *pool = job->spec->revision->pool;

	say("pool %u: a table with %zu backends, %u slots in handover", pool->id,
	    job->spec->current.count, job->result.slots.handovers);
	if (job->result.differs)
		kernel_swap_table(pool->id, &job->table);
	pool_publish_table(state.model, job->spec, &job->result);
	drop_job(job);
	age(pool, true);
	clear_spent(true);
	if (state.running)
		publish_index();
	state.poked = true;
}

static void tell_of(const struct revision *revision, const struct plan *plan)
{
	if (plan->pool.condition != revision->pool->plan.condition)
		say("pool %u: condition %d", revision->pool->id, plan->pool.condition);
	for (size_t i = 0; i < revision->count; i++)
		if (plan->backends[i].state != revision->members[i].backend->plan.state)
			say("pool %u: host %d is in state %d", revision->pool->id,
			    host_of(&revision->members[i].backend->address),
			    plan->backends[i].state);
}

static void plan_pool(struct pool *pool)
{
	struct revision *wanted = pool->wanted;

	if (!wanted || !wanted->config)
		return;

	struct plan *plan = watchers_plan(state.model, wanted);
	struct backend_rule *rules = backend_rules(wanted, plan);
	struct job *offered = wanted == pool->proposed ? job_of(state.offered, pool) : NULL;

	tell_of(wanted, plan);
	plan_keep(wanted, plan);
	for (size_t i = 0; i < wanted->count; i++)
		kernel_write_backend(&rules[i]);
	free(rules);
	watchers_ask(wanted, plan);
	state.wake_at = MIN(state.wake_at, plan->wake_at);
	if (job_of(state.jobs, pool) || plan->build_at) {
		free(plan);
	} else if (!plan_needs_table(wanted, plan)) {
		pool_publish_plan(wanted, plan);
		free(plan);
	} else if (offered && table_spec_holds(offered->spec, plan)) {
		free(offered->spec->plan);
		offered->spec->plan = plan;
		publish(offered);
	} else {
		if (offered)
			drop_job(offered);
		build(state.jobs, wanted, plan);
	}
}

static void plan_all(void)
{
	state.poked = false;
	state.wake_at = UINT64_MAX;
	for (size_t i = 0; i < state.model->service_count; i++)
		plan_pool(state.model->services[i].pool);
	for (size_t i = 0; state.phase == PHASE_DECIDED && i < state.transition.service_count; i++)
		plan_pool(state.transition.services[i].pool);
}

void daemon_submit(const struct wish *wish)
{
	struct transition *transition = &state.transition;
	struct error err;

	state.next_wish = *wish;
	state.next = wish_to_config(wish);
	if (state.running)
		config_share_services(state.next, state.running);
	for (size_t i = 0; i < state.model->service_count; i++)
		ageing_note_traffic(state.model->services[i].pool, kernel_packets, NULL, world.now);
	if (transition_begin(state.model, transition, state.next, NULL, false, &err))
		fail("%s", err.text);
	for (size_t i = 0; i < transition->revisions.count; i++) {
		struct revision *revision = transition->revisions.items[i];

		for (size_t j = 0; j < revision->count; j++)
			if (revision->members[j].backend->references == 1)
				kernel_begin_backend(revision->members[j].backend->id);
		watchers_watch(revision);
	}
	state.phase = PHASE_AWAITS_NEWCOMERS;
	state.deadline = world.now + PATIENCE_MS;
}

static void await_newcomers(void)
{
	const struct list *revisions = &state.transition.revisions;
	bool pending = false;

	for (size_t i = 0; i < revisions->count; i++) {
		struct plan *plan = watchers_plan(state.model, revisions->items[i]);

		pending |= plan_awaits_newcomers(revisions->items[i], plan);
		free(plan);
	}
	if (pending && world.now < state.deadline)
		return;
	for (size_t i = 0; i < revisions->count; i++)
		build(state.offered, revisions->items[i],
		      watchers_plan(state.model, revisions->items[i]));
	state.phase = PHASE_BUILDS;
	state.deadline = world.now + draw(draw(6) ? 200 : 3000);
}

static void end_change(bool end_backends)
{
	for (int i = 0; i < MAX_POOLS; i++)
		drop_job(&state.offered[i]);
	transition_end(state.model, &state.transition);
	clear_spent(end_backends);
	config_free(state.next);
	state.next = NULL;
	state.phase = PHASE_IDLE;
}

static void decide(void)
{
	if (state.running && !draw(15)) {
		say("the change is refused");
		end_change(true);
		return;
	}
	saved = state.next_wish;
	transition_decide(state.model, &state.transition);
	for (size_t i = 0; i < state.model->loan_count; i++)
		kernel_write_loan(state.model->loans[i].backend,
				  state.model->loans[i].idle_timeout_ms);
	state.phase = PHASE_DECIDED;
	state.poked = true;
}

static void switch_services(void)
{
	struct transition *transition = &state.transition;

	say("the change is in force");
	if (!saved.on_80)
		oracle_note_merger();
	transition_switch(state.model, transition);
	config_free(state.running);
	state.running = state.next;
	state.next = NULL;
	state.phase = PHASE_SWITCHED;
	plan_all();
	publish_index();
	for (size_t i = 0; i < transition->donors.count; i++)
		ageing_note_traffic(transition->donors.items[i], kernel_packets, NULL, world.now);
	transition_release_donors(transition);
	for (size_t i = 0; i < state.model->service_count; i++)
		if (!state.model->services[i].pool->proposed)
			age(state.model->services[i].pool, true);
	plan_all();
}

static bool builds_for_dropped_pool(void)
{
	for (size_t i = 0; i < state.transition.dropped.count; i++)
		if (job_of(state.jobs, state.transition.dropped.items[i]))
			return true;
	return false;
}

static void advance_change(void)
{
	if (state.phase == PHASE_AWAITS_NEWCOMERS)
		await_newcomers();
	else if (state.phase == PHASE_BUILDS && world.now >= state.deadline)
		decide();
	else if (state.phase == PHASE_DECIDED && transition_can_switch(&state.transition))
		switch_services();
	else if (state.phase == PHASE_SWITCHED && transition_is_done(&state.transition) &&
		 !builds_for_dropped_pool())
		end_change(true);
}

static void end_loan(void *unused, uint16_t id)
{
	(void)unused;
	kernel_write_loan(id, 0);
}

static void tick(void)
{
	struct model *model = state.model;

	state.next_tick = world.now + TICK_MS;
	ageing_begin(
		model,
		&(struct reception){ !world.link_down, watchers_link_lost_at(), kernel_drops() },
		world.now);
	if (!state.running)
		return;
	for (size_t i = 0; i < model->service_count; i++) {
		struct pool *pool = model->services[i].pool;

		if (!pool->revision->config)
			continue;
		ageing_note_traffic(pool, kernel_packets, NULL, world.now);
		if (ageing_is_due(model, pool, world.now) && !job_of(state.jobs, pool))
			age(pool, false);
	}

	const uint32_t *entries = kernel_sweep(model);

	model->sweeps++;
	ageing_end_loans(model, entries, end_loan, NULL);
	while (model->unlisted_count) {
		kernel_swap_table(model->unlisted[--model->unlisted_count], NULL);
		model_free_pool_id(model, model->unlisted[model->unlisted_count]);
	}
}

void daemon_step(void)
{
	/* After a pause, the timers may well fire before the news is read. */
	bool tick_first = draw(2);

	model_wake(state.model, world.now);
	if (tick_first && world.now >= state.next_tick)
		tick();
	state.poked |= watchers_step();
	for (struct job *job = state.jobs; job < state.jobs + MAX_POOLS; job++)
		if (job->spec && world.now >= job->ready_at)
			publish(job);
	advance_change();
	if (state.poked || world.now >= state.wake_at)
		plan_all();
	if (world.now >= state.next_tick)
		tick();
}

void daemon_start(const struct wish *first)
{
	struct found found;

	if (first)
		saved = *first;
	say("the daemon starts");
	watchers_reset();
	kernel_forget_entry_ages();
	state.model = model_new(world.now);
	kernel_find(&found);
	model_adopt(state.model, &found, world.now);
	for (size_t i = 0; i < found.backend_count; i++)
		if (found.backends[i].ended)
			kernel_end_backend(found.backends[i].rule.id);
	found_clear(&found);
	kernel_sweep(state.model);
	daemon_submit(&saved);
}

/* It frees the memory and leaves the kernel as it is, as kill -9 would. */
void daemon_kill(void)
{
	for (int i = 0; i < MAX_POOLS; i++)
		drop_job(&state.jobs[i]);
	if (state.phase != PHASE_IDLE)
		end_change(false);
	model_free(state.model);
	config_free(state.running);
	memset(&state, 0, sizeof(state));
}

bool daemon_is_idle(void)
{
	return state.phase == PHASE_IDLE;
}

const struct wish *daemon_saved_wish(void)
{
	return &saved;
}

bool daemon_has_started(void)
{
	return state.running;
}
