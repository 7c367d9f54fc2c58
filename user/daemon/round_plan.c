/* From revisions and news to jobs, and the work that is done off the event loop. */
#include <string.h>

#include "daemon/interfaces.h"
#include "daemon/round.h"
#include "daemon/snapshot.h"
#include "daemon/standing.h"
#include "util/log.h"

static void set_fates(struct daemon *daemon, const struct revision *revision)
{
	/*
	 * As the last backend fails, all become usable again. Its flows are given up all the same.
	 */
	bool collapse =
		revision->all_down && !revision->service->all_down && revision->service->warm;

	for (size_t i = 0; i < revision->count; i++) {
		const struct member *member = &revision->members[i];
		bool alive = member->standing & STANDING_USABLE &&
			     !(collapse && member->standing & STANDING_FAILED);

		daemon->fates[member->backend->id] = alive ? FATE_ALIVE : FATE_FAILED;
	}
}

static void forget_fates(struct daemon *daemon, const struct revision *revision)
{
	for (size_t i = 0; revision && i < revision->count; i++)
		daemon->fates[revision->members[i].backend->id] = FATE_GONE;
}

static struct job *add_job(struct round *round, struct revision *revision)
{
	const struct live_service *service = revision->service;
	const struct service_config *config = revision->config;
	struct job *job = batch_add(&round->batch, revision);

	forget_fates(round->daemon, service->revision);
	set_fates(round->daemon, revision);
	job->compact = service->wants_rebuild;
	job->rules = (struct handover_rules){
		.fates = round->daemon->fates,
		.now = handover_clock(now_ms()),
		.hand_over = config->handover,
		.udp = config->protocol == IPPROTO_UDP,
		.second_chance = config->second_chance,
		/* The tables of a balancer that is still coming up were nobody's. */
		.remember = service->warm || service->last_packet,
		.scattered = service->flags & SERVICE_TRACKED && !config->max_load_permille,
	};
	return job;
}

static void note_cut_off(struct revision *revision, uint64_t now)
{
	struct live_service *service = revision->service;
	bool cut_off = standing_is_cut_off(revision, now);

	if (cut_off && !service->cut_off)
		log_warning(
			"service %s: no backend has a next hop; its table is kept until they are back",
			revision->config->name);
	service->cut_off = cut_off;
}

static void plan_news(struct round *round)
{
	struct daemon *daemon = round->daemon;
	struct live_service *service;
	uint64_t now = now_ms();

	interfaces_follow(daemon);
	TAILQ_FOREACH(service, &daemon->services, link) {
		struct revision *revision = service->revision;
		bool differs = standing_assess(daemon, revision);

		note_cut_off(revision, now);
		standing_write(daemon, revision, false);
		if (!service->cut_off && (differs || service->wants_rebuild))
			add_job(round, revision);
		else if (!service->cut_off)
			round_adopt_standings(revision);
		round->publish |= net_is_local(daemon->net, &service->vip.address) !=
				  !!(service->flags & VIP_IS_LOCAL);
	}
}

static int plan_import(struct round *round)
{
	const struct snapshot *snapshot = round->change->snapshot;
	json_int_t slots = 0, flows = 0;

	for (size_t i = 0; i < snapshot->count; i++) {
		const struct snapshot_service *part = &snapshot->services[i];
		struct live_service *service =
			snapshot_match(round->daemon, snapshot, part, &round->err);
		struct slot_record *records = service ? snapshot_take_in(round->daemon, snapshot,
									 part, service, &round->err)
						      : NULL;

		if (!records)
			return -1;
		standing_assess(round->daemon, service->revision);

		struct job *job = add_job(round, service->revision);

		job->imported = records;
		job->import_count = part->record_count;
		service->last_packet = now_ms(); /* the flows are alive, if not here */
		slots += part->record_count;
		flows += part->flow_count;
	}
	round->result = json_pack("{sI sI sI}", "services", (json_int_t)snapshot->count, "slots",
				  slots, "flows", flows);
	return 0;
}

/* With a second interface, "back out of the only one" no longer holds. */
static int attach_interfaces(struct round *round)
{
	struct daemon *daemon = round->daemon;
	const struct config *running = daemon->state.running;
	struct live_service *service;

	if (running && daemon->interface_count != running->interface_count)
		TAILQ_FOREACH(service, &daemon->services, link)
			standing_write(daemon, service->revision, false);
	return interfaces_attach(daemon, round->next.running, &round->err);
}

static void plan_change(struct round *round)
{
	struct daemon *daemon = round->daemon;
	const struct change *change = round->change;
	const struct state *now = &daemon->state, *next = &round->next;
	bool whole = change->kind == CHANGE_START || change->kind == CHANGE_APPLY ||
		     change->kind == CHANGE_COMMIT;

	round->batch.dry_run = change->dry_run;
	round->publish = round->removed.count || !now->running ||
			 strcmp(now->running->hash_seed, next->running->hash_seed) != 0;
	for (size_t i = 0; i < round->revisions.count; i++) {
		struct revision *revision = round->revisions.items[i];

		standing_assess(daemon, revision);
		add_job(round, revision);
		round->publish |= !revision->service->revision ||
				  revision->service->flags != round_service_flags(daemon, revision);
	}
	if (change->kind == CHANGE_IMPORT && plan_import(round))
		round->outcome = OUTCOME_BAD;
	if (change->dry_run || round->outcome != OUTCOME_DONE)
		return;
	round->save = change->kind == CHANGE_START
			      ? !change->saved
			      : now->staged != next->staged ||
					now->file_digest != next->file_digest ||
					now->node_drained != next->node_drained ||
					!config_equal(now->running, next->running);
	if (whole && attach_interfaces(round)) {
		round->outcome = OUTCOME_FAILED;
		return;
	}
	/* What a table names must be there before it. */
	for (size_t i = 0; i < round->batch.count; i++)
		standing_write(daemon, round->batch.jobs[i].revision, true);
}

bool round_plan(struct round *round)
{
	if (round->outcome != OUTCOME_DONE)
		return false;
	round->batch.dataplane = round->daemon->dataplane;
	if (round->change)
		plan_change(round);
	else
		plan_news(round);
	return round->outcome == OUTCOME_DONE &&
	       (round->change || round->batch.count || round->publish || round->retired_count);
}

static int save(struct round *round)
{
	if (!round->save || !state_save(round->daemon->state_directory, &round->next, &round->err))
		return 0;
	if (round->change->kind != CHANGE_START)
		return -1;
	/* The config file still has all of it, and a full disk should not keep a balancer down. */
	log_warning("%s; changes will be refused until it can be written", round->err.text);
	return 0;
}

static int work(struct round *round)
{
	struct daemon *daemon = round->daemon;
	uint32_t capacity = round->next.running->flow_capacity;
	uint64_t began = now_us();

	if (batch_build(&round->batch, &round->err))
		return -1;
	round->build_us = now_us() - began;
	if (round->batch.dry_run)
		return 0;
	if (!flows_have_capacity(&daemon->flows, capacity) &&
	    flows_resize(&daemon->flows, capacity, &round->err))
		return -1;
	began = now_us();
	if (save(round))
		return -1;
	round->save_us = now_us() - began;
	/* A packet may have found a retired service in the index just before it left. */
	if (round->retired_count)
		dataplane_wait_for_packets(daemon->dataplane);

	ssize_t swapped =
		batch_swap(&round->batch, round->retired, round->retired_count, &round->err);

	if (swapped < 0 && round->save && daemon->state.running)
		state_save(daemon->state_directory, &daemon->state, &(struct error){});
	if (!swapped && round->publish)
		dataplane_wait_for_packets(daemon->dataplane);
	return swapped < 0 ? -1 : 0;
}

void round_work(struct round *round)
{
	if (work(round))
		round->outcome = OUTCOME_FAILED;
}
