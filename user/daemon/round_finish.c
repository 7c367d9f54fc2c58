/* The end of a round: the new revisions come into force, or are given up. */
#include <stdlib.h>
#include <string.h>

#include "api/http.h"
#include "daemon/announce.h"
#include "daemon/api.h"
#include "daemon/interfaces.h"
#include "daemon/reconciler.h"
#include "daemon/reports.h"
#include "daemon/round.h"
#include "daemon/standing.h"
#include "dataplane/index.h"
#include "util/log.h"

#define MOST_SENTENCES_LOGGED 100

uint16_t round_service_flags(const struct daemon *daemon, const struct revision *revision)
{
	const struct service_config *config = revision->config;

	return (config->hash_source ? SERVICE_HASH_SOURCE : 0) |
	       (config->max_load_permille ? SERVICE_TRACKED : 0) |
	       (config->second_chance ? SERVICE_SECOND_CHANCE : 0) |
	       (net_is_local(daemon->net, &config->vip.address) ? VIP_IS_LOCAL : 0);
}

static void log_standing(const struct revision *revision, const struct member *member)
{
	const uint8_t sound = STANDING_REACHABLE | STANDING_PASSED, was = member->backend->standing;

	if (!was || ((was & sound) == sound) == ((member->standing & sound) == sound))
		return;

	char *problem = standing_problem(member);

	log_info("service %s: backend %s is %s%s", revision->config->name, member->backend->text.s,
		 problem ? "down: " : "up", problem ?: "");
	free(problem);
}

void round_adopt_standings(struct revision *revision)
{
	struct live_service *service = revision->service;

	for (size_t i = 0; i < revision->count; i++) {
		log_standing(revision, &revision->members[i]);
		revision->members[i].backend->standing = revision->members[i].standing;
	}
	if (revision->all_down && !service->all_down)
		log_warning("service %s: every backend fails its check; %s", revision->config->name,
			    revision->config->drop_when_all_down ? "dropping" : "using them all");
	service->all_down = revision->all_down;
	service->warm = service->warm || !standing_is_pending(revision, false);
}

static void publish_index(struct daemon *daemon)
{
	struct index_service *entries =
		xcalloc(daemon->state.running->service_count, sizeof(*entries));

	/* In the config's order, so that equal configs give equal indexes. */
	for (size_t i = 0; i < daemon->state.running->service_count; i++) {
		struct live_service *service =
			service_find(daemon, daemon->state.running->services[i]);

		service->flags = round_service_flags(daemon, service->revision);
		entries[i] =
			(struct index_service){ service->vip, service->protocol, service->flags,
						service->id, service->table_size };
	}
	index_publish(daemon->dataplane->shared, entries, daemon->state.running->service_count,
		      seed_of(daemon->state.running->hash_seed));
	free(entries);
}

/*
 * A service that has carried no packet for its idle timeout has nothing to hand over. That is
 * known only after the swap, since a first packet may come at any moment.
 */
static void settle_if_idle(struct daemon *daemon, const struct revision *revision)
{
	struct live_service *service = revision->service;
	uint64_t now = now_ms();
	struct table table;

	counters_refresh(daemon->counters);
	revision_note_traffic(daemon, service->revision, now);
	revision_note_traffic(daemon, revision, now);
	if (service->last_packet && now - service->last_packet <= revision->config->idle_timeout_ms)
		return;
	if (!table_open(daemon->dataplane, service->id, service->table_size, &table,
			&(struct error){}))
		service->slots = handover_settle_all(&table);
	table_close(&table);
}

static void finish_job(struct daemon *daemon, const struct job *job)
{
	struct revision *revision = job->revision, *old = revision->service->revision;
	struct live_service *service = revision->service;

	service->digest = job_tally(job);
	service->slots = job->plan.slots;
	service->is_compact = job->is_compact;
	service->rebuilds += job->plan.moved > 0;
	service->next_ageing = 0;
	service->wants_rebuild = service->cut_off = service->claimed = false;
	if (old && service->slots.handovers)
		settle_if_idle(daemon, revision);
	if (!job->current.count && !service->slots.handovers)
		service->last_packet = 0; /* no flow outlives a table with no backend */
	standing_write(daemon, revision, false);
	round_adopt_standings(revision);
	if (job->plan.moved)
		log_info(
			"service %s: new table with %zu of %zu backends; %u slots moved, %u are in handover",
			revision->config->name, job->current.count, revision->config->backend_count,
			job->plan.moved, service->slots.handovers);
	service->revision = revision;
	if (!old)
		service_insert(daemon, service);
	else if (old != revision)
		revision_free(daemon, old);
}

static const struct backend_config *next_in_use(const struct service_config *config, size_t *at)
{
	while (*at < config->backend_count) {
		const struct backend_config *backend = &config->backends[(*at)++];

		if (backend->weight && !backend->drain)
			return backend;
	}
	return NULL;
}

/* Whether one list of backends in use begins with the other. */
static bool differ_only_at_the_end(const struct service_config *a, const struct service_config *b)
{
	const struct backend_config *of_a, *of_b;

	for (size_t i = 0, j = 0; (of_a = next_in_use(a, &i)) && (of_b = next_in_use(b, &j));)
		if (address_compare(&of_a->address, &of_b->address))
			return false;
	return true;
}

static void add_warnings(const struct revision *revision, json_t *warnings)
{
	const struct revision *old = revision->service->revision;

	if (old && old->config && old->config->algorithm == SHUNT_JUMP &&
	    revision->config->algorithm == SHUNT_JUMP &&
	    !differ_only_at_the_end(old->config, revision->config))
		json_array_append_new(
			warnings,
			json_sprintf(
				"service %s: this change is not at the end of the list, so jump renumbers the backends after it and moves more flows than it must; maglev does not",
				revision->config->name));
	for (size_t i = 0; i < revision->count; i++) {
		const struct member *member = &revision->members[i];
		char *problem = member->backend->references == 1 ? standing_problem(member) : NULL;

		if (problem)
			json_array_append_new(warnings,
					      json_sprintf("service %s: backend %s is down: %s",
							   revision->config->name,
							   member->backend->text.s, problem));
		free(problem);
	}
}

static json_t *describe(const struct round *round)
{
	const struct state *now = &round->daemon->state;
	json_t *moved = json_array(), *warnings = json_array();

	for (const struct job *job = round->batch.jobs;
	     job < round->batch.jobs + round->batch.count; job++) {
		const struct service_config *config = job->revision->config;

		if (job->plan.moved)
			json_array_append_new(
				moved, json_pack("{ss sI sf}", "service", config->name, "slots",
						 (json_int_t)job->plan.moved, "share",
						 (double)job->plan.moved / config->table_size));
		add_warnings(job->revision, warnings);
	}
	if (now->staged && round->next.staged == now->staged &&
	    round->revisions.count + round->removed.count)
		json_array_append_new(
			warnings,
			json_string(
				"the staged config does not have this change, and committing it will undo it"));
	return json_pack("{so so so sI sI}", "changes", state_diff(now, &round->next), "moved",
			 moved, "warnings", warnings, "build_us", (json_int_t)round->build_us,
			 "save_us", (json_int_t)round->save_us);
}

static void log_sentences(const json_t *sentences, const char *level)
{
	size_t count = json_array_size(sentences);

	for (size_t i = 0; i < MIN(count, MOST_SENTENCES_LOGGED); i++)
		log_line(level, "%s", json_string_value(json_array_get(sentences, i)));
	if (count > MOST_SENTENCES_LOGGED)
		log_line(level, "and %zu more", count - MOST_SENTENCES_LOGGED);
}

static void detach_all(struct round *round)
{
	struct daemon *daemon = round->daemon;
	json_t *names = json_array();

	daemon->detached = true;
	announce(daemon, true);
	if (interfaces_detach(daemon, &round->err))
		round->outcome = OUTCOME_FAILED;
	for (size_t i = 0; i < daemon->interface_count; i++)
		json_array_append_new(names, json_string(daemon->interfaces[i].name));
	json_object_set_new(round->result, "detached", names);
}

static void switch_state(struct round *round)
{
	struct daemon *daemon = round->daemon;
	enum change_kind kind = round->change->kind;
	size_t interface_count = daemon->interface_count;

	log_sentences(json_object_get(round->result, "changes"), "");
	log_sentences(json_object_get(round->result, "warnings"), "warning: ");
	state_release(&daemon->state, &round->next);
	daemon->state = round->next;
	if (kind == CHANGE_APPLY || kind == CHANGE_COMMIT)
		daemon->detached = false;
	interfaces_keep(daemon, daemon->state.running);
	if (daemon->interface_count != interface_count)
		reconciler_poke(daemon);
	if (daemon->metrics && (round->metrics || !daemon->state.running->metrics.address.family)) {
		reports_cancel(daemon, REPORT_METRICS,
			       "the metrics listener has changed; ask again");
		http_close(daemon->metrics);
		daemon->metrics = NULL;
	}
	if (round->metrics) {
		daemon->metrics = round->metrics;
		http_start(daemon->metrics, api_handle_metrics, daemon);
	}
}

static void commit(struct round *round)
{
	struct daemon *daemon = round->daemon;

	if (round->change)
		switch_state(round);
	for (size_t i = 0; i < round->batch.count; i++)
		finish_job(daemon, &round->batch.jobs[i]);
	if (round->publish)
		publish_index(daemon);
	for (size_t i = 0; i < round->removed.count; i++) {
		struct live_service *service = round->removed.items[i];

		service_remove(daemon, service);
		revision_free(daemon, service->revision);
		reconciler_retire(daemon, service->id);
		free(service);
	}
	for (size_t i = 0; i < round->retired_count; i++)
		ids_give(&daemon->service_ids, round->retired[i], daemon->flows.sweeps + 1);
	round->retired_count = 0;
	if (round->change && round->change->kind == CHANGE_DETACH)
		detach_all(round);
	else
		announce(daemon, round->change);
}

static void give_up(struct round *round)
{
	struct daemon *daemon = round->daemon;

	for (size_t i = 0; i < round->revisions.count; i++) {
		struct revision *revision = round->revisions.items[i];
		struct live_service *service = revision->service;

		service->claimed = false;
		revision_free(daemon, revision);
		if (!service->revision) {
			ids_give(&daemon->service_ids, service->id, daemon->flows.sweeps + 1);
			free(service);
		}
	}
	if (round->metrics)
		http_close(round->metrics);
	interfaces_keep(daemon, daemon->state.running);
	state_release(&round->next, &daemon->state);
	/* Records may have been written ahead of the tables. */
	if (round->change)
		reconciler_poke(daemon);
}

void round_finish(struct round *round)
{
	if (round->outcome == OUTCOME_DONE && round->change && !round->result)
		round->result = describe(round);
	if (round->outcome == OUTCOME_DONE && !round->batch.dry_run)
		commit(round);
	else
		give_up(round);
	for (size_t i = 0; i < round->retired_count; i++)
		reconciler_retire(round->daemon, round->retired[i]);
	batch_clear(&round->batch);
	free(round->revisions.items);
	free(round->removed.items);
	free(round->retired);
}
