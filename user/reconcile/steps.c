#include "reconcile/steps.h"

#include <string.h>

#include "dataplane/backends.h"
#include "dataplane/counters.h"
#include "dataplane/index.h"
#include "reconcile/answer.h"
#include "util/heap.h"
#include "util/log.h"

/*
 * A change waits this long for new backends' neighbours and first probes. Else replacing all
 * backends would leave a service with none for a moment.
 */
#define CHANGE_PATIENCE_MS 500
#define START_PATIENCE_MS 1500
#define SLICE_US 10000

static enum step_result refuse_if(bool failed, struct attempt *attempt, enum outcome outcome)
{
	if (failed)
		attempt->outcome = outcome;
	return STEP_DONE;
}

/* Calls `visit` for each new revision, a few milliseconds' worth at a time. */
static enum step_result in_slices(struct attempt *attempt,
				  void (*visit)(struct attempt *attempt, struct revision *revision))
{
	const struct list *revisions = &attempt->transition.revisions;
	uint64_t until = now_us() + SLICE_US;

	while (attempt->done_so_far < revisions->count && attempt->outcome == OUTCOME_DONE) {
		if (now_us() >= until)
			return STEP_AGAIN;
		visit(attempt, revisions->items[attempt->done_so_far++]);
	}
	return STEP_DONE;
}

static struct plan *plan_proposal(const struct attempt *attempt, const struct revision *revision)
{
	const struct reconciler_parts *kernel = &attempt->parts->kernel;

	return observer_plan(&kernel->observer, kernel->model, revision, now_ms());
}

static bool is_real(const struct attempt *attempt)
{
	return !attempt->change->dry_run;
}

static bool has_text(const struct attempt *attempt)
{
	return change_needs_reading(attempt->change);
}

static enum step_result read_text(struct attempt *attempt)
{
	const struct changes_parts *parts = attempt->parts;

	return refuse_if(
		change_read(attempt->change, parts->config_path, parts->state, &attempt->err),
		attempt, OUTCOME_BAD);
}

static enum step_result propose(struct attempt *attempt)
{
	const struct changes_parts *parts = attempt->parts;
	const struct state *now = parts->state, *next = &attempt->next;

	attempt->outcome = change_propose(attempt->change, now, &attempt->next, &attempt->err);
	if (attempt->outcome != OUTCOME_DONE)
		return STEP_DONE;
	if (interfaces_claim(parts->kernel.interfaces, next->running, &attempt->err))
		return refuse_if(true, attempt, OUTCOME_BAD);
	if (attempt->change->dry_run)
		return STEP_DONE;
	attempt->moves_flows =
		change_is_whole(attempt->change) &&
		!flows_have_capacity(parts->kernel.dataplane, next->running->flow_capacity);
	attempt->saves = attempt->change->kind == CHANGE_START
				 ? !attempt->change->saved
				 : now->staged != next->staged ||
					   now->file_digest != next->file_digest ||
					   now->node_drained != next->node_drained ||
					   !config_equal(now->running, next->running);
	attempt->prepared_hooks = true;
	return refuse_if(parts->hooks.prepare(parts->hooks.context, now->running, next->running,
					      &attempt->err),
			 attempt, OUTCOME_BAD);
}

/* Whether a pool has carried traffic decides whether its flows may be reshuffled. */
static void note_first_packets(const struct attempt *attempt)
{
	const struct reconciler_parts *kernel = &attempt->parts->kernel;
	const struct change *change = attempt->change;
	uint64_t now = now_ms();

	counters_refresh(kernel->dataplane);
	/* Only services that come or go take flows over. */
	if (change->kind == CHANGE_EDIT && change->edit.kind != EDIT_ADD_SERVICE &&
	    change->edit.kind != EDIT_DELETE_SERVICE)
		return;
	for (size_t i = 0; i < kernel->model->service_count; i++)
		if (kernel->model->services[i].pool->history != POOL_USED)
			reconciler_note_traffic(attempt->parts->reconciler,
						kernel->model->services[i].pool, now);
}

static enum step_result revise_pools(struct attempt *attempt)
{
	struct model *model = attempt->parts->kernel.model;
	const struct change *change = attempt->change;

	note_first_packets(attempt);

	enum transition_result result = transition_begin(
		model, &attempt->transition, attempt->next.running, attempt->next.staged,
		change->force || change->kind == CHANGE_START, &attempt->err);

	if (result)
		return refuse_if(true, attempt,
				 result == TRANSITION_NEEDS_FORCE ? OUTCOME_NEEDS_FORCE
								  : OUTCOME_BAD);
	return refuse_if(change->import &&
				 handover_import(change->import, model, &attempt->transition,
						 attempt->next.running->hash_seed, &attempt->import,
						 &attempt->err),
			 attempt, OUTCOME_BAD);
}

static void watch_one(struct attempt *attempt, struct revision *revision)
{
	const struct reconciler_parts *kernel = &attempt->parts->kernel;

	if (revision->config->health.type &&
	    health_prepare(kernel->observer.health, revision->config, &attempt->err)) {
		fail_within(&attempt->err, "service %s", revision->config->name);
		attempt->outcome = OUTCOME_BAD;
		return;
	}
	if (attempt->change->dry_run)
		return;
	for (size_t i = 0; i < revision->count; i++)
		if (revision->members[i].backend->references == 1)
			backend_begin(kernel->dataplane, revision->members[i].backend->id);
	observer_watch(&kernel->observer, revision);
}

static enum step_result watch_backends(struct attempt *attempt)
{
	return in_slices(attempt, watch_one);
}

static bool has_newcomers(const struct revision *revision)
{
	for (size_t i = 0; i < revision->count; i++)
		if (revision->members[i].backend->is_new)
			return true;
	return false;
}

static enum step_result await_newcomers(struct attempt *attempt)
{
	const struct list *revisions = &attempt->transition.revisions;
	bool pending = false;

	if (!attempt->deadline)
		attempt->deadline =
			now_ms() + (attempt->change->kind == CHANGE_START ? START_PATIENCE_MS
									  : CHANGE_PATIENCE_MS);
	for (size_t i = 0; i < revisions->count; i++) {
		const struct revision *revision = revisions->items[i];

		if (!has_newcomers(revision) || (pending && !revision->config->health.via_vip))
			continue;

		struct plan *plan = plan_proposal(attempt, revision);

		pending |= plan_awaits_newcomers(revision, plan);
		/* Such probes travel by the backends' records. */
		if (revision->config->health.via_vip)
			reconciler_write_newcomers(attempt->parts->reconciler, revision, plan);
		free(plan);
	}
	return pending && now_ms() < attempt->deadline ? STEP_WAIT : STEP_DONE;
}

static void add_job(struct attempt *attempt, struct revision *revision)
{
	struct plan *plan = plan_proposal(attempt, revision);

	if (revision->config->health.via_vip && !attempt->change->dry_run)
		reconciler_write_newcomers(attempt->parts->reconciler, revision, plan);
	batch_add(&attempt->batch, table_spec_new(revision, plan), false);
}

/*
 * After a restart with the saved state there is nothing to refuse, and traffic is flowing. So the
 * tables are left to the reconciler, which lets a failover go first.
 */
static bool builds_ahead(const struct attempt *attempt)
{
	return !attempt->change->saved || !attempt->parts->kernel.model->service_count;
}

static enum step_result add_jobs(struct attempt *attempt)
{
	return in_slices(attempt, add_job);
}

/* This moves no flow, and attempt_end() can undo it. */
static enum step_result attach_program(struct attempt *attempt)
{
	struct interfaces *interfaces = attempt->parts->kernel.interfaces;
	const struct config *running = attempt->parts->state->running;

	if (!change_is_whole(attempt->change))
		return STEP_DONE;
	attempt->attached = answer_attaching(interfaces, attempt->next.running);
	if (attempt->change->dry_run)
		return STEP_DONE;
	/* With a second interface, "back out of the only one" no longer holds. */
	if (running && interfaces->count != running->interface_count)
		reconciler_plan_all(attempt->parts->reconciler);
	return refuse_if(interfaces_attach(interfaces, attempt->next.running, &attempt->err),
			 attempt, OUTCOME_FAILED);
}

static enum step_result build(struct attempt *attempt)
{
	uint64_t began = now_us();

	batch_build(&attempt->batch);
	attempt->build_us = now_us() - began;
	if (attempt->batch.failed) {
		attempt->err = attempt->batch.err;
		return refuse_if(true, attempt, OUTCOME_FAILED);
	}
	attempt->sentences = answer_changes(attempt->parts->state, &attempt->next);
	if (attempt->moves_flows)
		attempt->flow_move =
			flow_move_new(attempt->next.running->flow_capacity, &attempt->err);
	return refuse_if(attempt->moves_flows && !attempt->flow_move, attempt, OUTCOME_FAILED);
}

static enum step_result describe(struct attempt *attempt)
{
	const struct state *now = attempt->parts->state;

	if (attempt->change->import) {
		attempt->answer = json_pack("{sI sI sI}", "services",
					    (json_int_t)attempt->change->import->count, "slots",
					    (json_int_t)attempt->import.slots_offered, "flows",
					    (json_int_t)attempt->import.flows_offered);
		return STEP_DONE;
	}
	json_array_extend(attempt->sentences, attempt->attached);
	attempt->answer = answer_new(attempt->sentences, &attempt->transition, &attempt->batch,
				     now->staged && attempt->next.staged == now->staged);
	return STEP_DONE;
}

static bool moves_flows(const struct attempt *attempt)
{
	return attempt->moves_flows;
}

static enum step_result freeze_flows(struct attempt *attempt)
{
	return refuse_if(flow_move_begin(attempt->parts->kernel.dataplane, attempt->flow_move,
					 &attempt->err),
			 attempt, OUTCOME_FAILED);
}

/* Entries age only while a daemon runs, so refusing to start would keep them from ever fitting. */
static enum step_result copy_flows(struct attempt *attempt)
{
	attempt->moves_flows = !flow_move_copy(attempt->flow_move, &attempt->err);
	if (!attempt->moves_flows && attempt->change->saved)
		log_warning("%s. The flow table keeps its size until the next apply",
			    attempt->err.text);
	return refuse_if(!attempt->moves_flows && !attempt->change->saved, attempt, OUTCOME_FAILED);
}

static bool saves(const struct attempt *attempt)
{
	return attempt->saves;
}

static enum step_result save(struct attempt *attempt)
{
	uint64_t began = now_us();
	bool failed = state_save(attempt->parts->state_directory, &attempt->next, &attempt->err);

	attempt->save_us = now_us() - began;
	/* The config file still has all of it, and a full disk should not keep a balancer down. */
	if (failed && attempt->change->kind == CHANGE_START) {
		log_warning("%s; changes will be refused until it can be written",
			    attempt->err.text);
		failed = false;
	}
	attempt->decided = !failed;
	return refuse_if(failed, attempt, OUTCOME_FAILED);
}

/* An import saves nothing, so this is the last thing that can fail. */
static enum step_result switch_flows(struct attempt *attempt)
{
	struct dataplane *dataplane = attempt->parts->kernel.dataplane;
	const struct change *change = attempt->change;

	if (change->import && !flows_add(dataplane, change->import->flow_bits,
					 attempt->import.flows, attempt->import.flow_count)) {
		failf(&attempt->err,
		      "the peer's flows do not fit our flow table; raise flow-capacity, or import before taking traffic");
		return refuse_if(true, attempt, OUTCOME_BAD);
	}
	attempt->decided = true;
	if (attempt->moves_flows)
		flow_move_switch(dataplane, attempt->flow_move);
	return STEP_DONE;
}

static enum step_result merge_flows(struct attempt *attempt)
{
	flow_move_merge(attempt->flow_move);
	return STEP_DONE;
}

static bool lists_other_services(const struct attempt *attempt)
{
	const struct config *running = attempt->parts->state->running;

	return !running || strcmp(running->hash_seed, attempt->next.running->hash_seed) != 0 ||
	       attempt->transition.dropped.count ||
	       attempt->transition.service_count != running->service_count;
}

static enum step_result offer_tables(struct attempt *attempt)
{
	const struct reconciler_parts *kernel = &attempt->parts->kernel;
	struct list *jobs = &attempt->batch.jobs;

	flow_move_end(kernel->dataplane, attempt->flow_move);
	attempt->flow_move = NULL;
	answer_log(attempt->answer);
	transition_decide(kernel->model, &attempt->transition);
	for (size_t i = 0; i < kernel->model->loan_count; i++)
		backend_write_loan(kernel->dataplane, kernel->model->loans[i].backend,
				   kernel->model->loans[i].idle_timeout_ms);
	for (size_t i = 0; i < jobs->count; i++) {
		reconciler_offer(attempt->parts->reconciler, jobs->items[i]);
		jobs->items[i] = NULL;
	}
	return STEP_DONE;
}

static void plan_one(struct attempt *attempt, struct revision *revision)
{
	reconciler_plan(attempt->parts->reconciler, revision->pool);
}

static enum step_result plan_pools(struct attempt *attempt)
{
	return in_slices(attempt, plan_one);
}

static void switch_state(struct attempt *attempt)
{
	const struct changes_parts *parts = attempt->parts;
	struct interfaces *interfaces = parts->kernel.interfaces;
	size_t interface_count = interfaces->count;

	state_release(parts->state, &attempt->next);
	*parts->state = attempt->next;
	if (change_is_whole(attempt->change))
		interfaces->detached = false;
	interfaces_keep(interfaces, parts->state->running);
	if (interfaces->count != interface_count)
		reconciler_poke(parts->reconciler);
}

/* Only now is it certain whether the donors carried any of the flows that they have given away. */
static void release_donors(struct attempt *attempt)
{
	const struct changes_parts *parts = attempt->parts;
	struct transition *transition = &attempt->transition;
	uint64_t now = now_ms();

	index_wait(parts->kernel.dataplane);
	counters_refresh(parts->kernel.dataplane);
	for (size_t i = 0; i < transition->donors.count; i++)
		reconciler_note_traffic(parts->reconciler, transition->donors.items[i], now);
	transition_release_donors(transition);
	for (size_t i = 0; i < transition->revisions.count; i++) {
		struct pool *pool = ((struct revision *)transition->revisions.items[i])->pool;

		if (!pool->proposed)
			reconciler_age(parts->reconciler, pool, true);
	}
	reconciler_plan_all(parts->reconciler);
}

static enum step_result switch_services(struct attempt *attempt)
{
	const struct changes_parts *parts = attempt->parts;
	struct transition *transition = &attempt->transition;

	if (!transition_can_switch(transition))
		return STEP_WAIT;

	bool publishes = lists_other_services(attempt);

	transition_switch(parts->kernel.model, transition);
	switch_state(attempt);
	/* The heirs' records must say that they have flows before they get them. */
	if (transition->donors.count)
		reconciler_plan_all(parts->reconciler);
	if (publishes)
		reconciler_publish_services(parts->reconciler);
	if (transition->donors.count)
		release_donors(attempt);
	return STEP_DONE;
}

static enum step_result await_tables(struct attempt *attempt)
{
	const struct list *dropped = &attempt->transition.dropped;

	for (size_t i = 0; i < dropped->count; i++)
		if (reconciler_is_building(attempt->parts->reconciler, dropped->items[i]))
			return STEP_WAIT;
	return transition_is_done(&attempt->transition) ? STEP_DONE : STEP_WAIT;
}

static bool detaches(const struct attempt *attempt)
{
	return attempt->change->kind == CHANGE_DETACH;
}

/* The routes go first, so that the router has stopped sending by the time the program is off. */
static enum step_result detach(struct attempt *attempt)
{
	struct interfaces *interfaces = attempt->parts->kernel.interfaces;
	json_t *names = json_array();

	for (size_t i = 0; i < interfaces->count; i++)
		json_array_append_new(names, json_string(interfaces->all[i].name));
	json_object_set_new(attempt->answer, "detached", names);
	interfaces->detached = true;
	reconciler_announce(attempt->parts->reconciler);
	return refuse_if(interfaces_detach(interfaces, &attempt->err), attempt, OUTCOME_FAILED);
}

const struct step change_steps[] = {
	{ read_text, has_text, .is_slow = true },
	{ .run = propose },
	{ .run = revise_pools },
	{ .run = watch_backends },
	{ await_newcomers, .is_needed = is_real },
	{ .run = attach_program },
	{ add_jobs, .is_needed = builds_ahead },
	{ build, .is_slow = true },
	{ freeze_flows, .is_needed = moves_flows },
	{ copy_flows, moves_flows, .is_slow = true },
	{ save, saves, .is_slow = true },
	/* The change is decided by the step above or, if it saves nothing, by the step below. */
	{ switch_flows, .is_needed = is_real },
	{ merge_flows, moves_flows, .is_slow = true },
	{ .run = describe },
	{ offer_tables, .is_needed = is_real },
	{ plan_pools, .is_needed = is_real },
	{ switch_services, .is_needed = is_real },
	{ await_tables, .is_needed = is_real },
	{ detach, .is_needed = detaches },
	{},
};

static void undo(struct attempt *attempt)
{
	const struct changes_parts *parts = attempt->parts;

	flow_move_end(parts->kernel.dataplane, attempt->flow_move);
	interfaces_keep(parts->kernel.interfaces, parts->state->running);
	state_release(&attempt->next, parts->state);
	/* The records may have been written for another interface. */
	reconciler_poke(parts->reconciler);
}

void attempt_end(struct attempt *attempt)
{
	const struct changes_parts *parts = attempt->parts;
	bool accepted = attempt->transition.switched;
	bool was_large = attempt->transition.revisions.count >= LARGE_BATCH;

	batch_clear(&attempt->batch);
	transition_end(parts->kernel.model, &attempt->transition);
	if (!accepted)
		undo(attempt);
	if (attempt->prepared_hooks)
		parts->hooks.finish(parts->hooks.context, parts->state->running, accepted);
	if (attempt->answer && !attempt->change->import) {
		json_object_set_new(attempt->answer, "build_us", json_integer(attempt->build_us));
		json_object_set_new(attempt->answer, "save_us", json_integer(attempt->save_us));
	}
	reconciler_clear_spent(parts->reconciler);
	reconciler_announce(parts->reconciler);
	json_decref(attempt->sentences);
	json_decref(attempt->attached);
	free(attempt->import.flows);
	if (was_large)
		heap_trim();
}
