/* Decides when each check probes, and turns the results into states. */
#include "health/health.h"

#include <search.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#include "health/probe_types.h"
#include "health/vip_probe.h"
#include "util/log.h"
#include "util/timer.h"

#define COALESCE_MS 20	   /* state changes this close together are reported as one */
#define STARTS_PER_TURN 32 /* of the loop, so that replies and API clients are served too */
#define HURRY_MS 50	   /* see hurry_last_probe() */
#define ADMIT_MS 10
#define ADMIT_COUNT 100		/* new checks that get their first probe every ADMIT_MS */
#define SPARE_DESCRIPTORS 1024U /* left to the rest of the daemon */
#define WARNING_PERIOD_MS 60000
#define MAX_EXTRA_PROBES 4 /* of one check at a time */

TAILQ_HEAD(probe_list, probe);
TAILQ_HEAD(checker_list, checker);

/* A check, with its schedule and its running probes. */
struct checker {
	struct check check; /* first, since watchers hold a pointer to it */
	struct probe_target target;
	struct health *health;
	unsigned int watchers;
	unsigned int streak; /* results in a row that contradict the state */

	struct event *timer;
	uint32_t phase_ms; /* it is due when the clock, modulo the interval, reads this */
	uint64_t due_ms;
	struct checker_list *waits_in; /* or NULL */
	TAILQ_ENTRY(checker) link;

	bool only_asked; /* it is queued for an extra probe, and no scheduled one is due */

	struct probe_list probes;	       /* oldest first */
	unsigned int probe_count, extra_count; /* the scheduled ones, and those for health_ask() */

	uint64_t asked_since; /* the latest `since` of health_ask() */
	bool owes_answer;     /* no probe that began since then has a result yet */
};

struct health {
	struct event_base *base;
	struct prober *prober;
	struct vip_prober *vip_prober;
	struct health_hooks hooks;
	void *checkers;		   /* a tsearch() tree, by target */
	struct checker_list fresh; /* new checks, which join the queue ADMIT_COUNT at a time */
	struct checker_list queue; /* due, and waiting for their turn */
	struct event *admitter, *starter;	  /* timers that work through those two lists */
	struct event *reporter, *answer_reporter; /* timers that call the `changed` hook */
	size_t descriptors, max_descriptors;
	uint32_t last_phase; /* of the newest check, as a fraction of 2^32 */
	uint64_t next_warning_ms;
};

static int compare_checkers(const void *left, const void *right)
{
	const struct probe_target *a = &((const struct checker *)left)->target;
	const struct probe_target *b = &((const struct checker *)right)->target;
	int order = address_compare(&a->backend, &b->backend);

	if (!order)
		order = address_compare(&a->vip, &b->vip);
	if (!order)
		order = a->backend_id - b->backend_id;
	return order ? order : health_config_compare(&a->config, &b->config);
}

static void arm_once(struct event *timer, uint64_t ms)
{
	if (!evtimer_pending(timer, NULL))
		timer_set(timer, ms);
}

static void warn_of_shortage(struct health *health, const char *why)
{
	if (now_ms() < health->next_warning_ms)
		return;
	health->next_warning_ms = now_ms() + WARNING_PERIOD_MS;
	log_warning("health: some probes cannot run, so their backends keep their state: %s", why);
}

static void log_state(const struct checker *checker)
{
	const struct probe_target *target = &checker->target;
	const struct health_config *config = &target->config;
	struct endpoint endpoint = target_endpoint(target);
	bool up = checker->check.state == HEALTH_UP;

	log_info("health: backend %s is %s: %u %s of %s://%s%s %s%s",
		 address_text(&target->backend).s, up ? "up" : "down", checker->streak,
		 checker->streak == 1 ? "probe" : "probes", probe_types[config->type]->name,
		 endpoint_text(&endpoint).s, config->path ? config->path : "",
		 up ? "passed" : "failed: ", up ? "" : checker->check.detail);
}

static void count_results(struct checker *checker, enum health_state verdict, unsigned int count)
{
	const struct health_config *config = &checker->target.config;
	struct check *check = &checker->check;

	if (check->state != verdict) {
		checker->streak += count;
		if (check->state != HEALTH_PENDING &&
		    checker->streak < (verdict == HEALTH_UP ? config->rise : config->fall))
			return;
		check->state = verdict;
		check->missed_at = 0;
		log_state(checker);
		arm_once(checker->health->reporter, COALESCE_MS);
	}
	checker->streak = 0;
}

static unsigned int descriptors_per_probe(const struct checker *checker)
{
	return checker->target.config.via_vip ? 2 : 1;
}

static void drop_probe(struct checker *checker, struct probe *probe)
{
	struct health *health = checker->health;

	TAILQ_REMOVE(&checker->probes, probe, link);
	if (probe->extra)
		checker->extra_count--;
	else
		checker->probe_count--;
	probe_free(probe);
	health->descriptors -= descriptors_per_probe(checker);
	if (!TAILQ_EMPTY(&health->queue))
		arm_once(health->starter, 0);
}

/*
 * Drops the probes that began before `newer`, or all for NULL. Returns how many of them were
 * scheduled ones.
 */
static unsigned int drop_older(struct checker *checker, const struct probe *newer)
{
	unsigned int count = 0;

	for (struct probe *probe = TAILQ_FIRST(&checker->probes), *next; probe != newer;
	     probe = next) {
		next = TAILQ_NEXT(probe, link);
		count += !probe->extra;
		drop_probe(checker, probe);
	}
	return count;
}

static void note_evidence(struct checker *checker, const struct probe *probe)
{
	struct check *check = &checker->check;

	if (probe->result == PROBE_PASSED)
		check->passed_at = MAX(check->passed_at, probe->began_at);
	else if (check->state == HEALTH_UP)
		check->missed_at = now_ms();
	if (checker->owes_answer) {
		checker->owes_answer = probe->began_at < checker->asked_since;
		arm_once(checker->health->answer_reporter, 0);
	}
}

/* A result overrules older probes that still hang. If it is a failure, they count as such too. */
static void count_probe(struct checker *checker, const struct probe *probe)
{
	unsigned int overruled = drop_older(checker, probe);

	if (probe->result == PROBE_PASSED) {
		count_results(checker, HEALTH_UP, 1);
	} else {
		memcpy(checker->check.detail, probe->detail, sizeof(probe->detail));
		count_results(checker, HEALTH_DOWN, 1 + overruled);
	}
}

static void on_probe_done(struct probe *probe)
{
	struct checker *checker = probe->owner;

	if (probe->result == PROBE_VOID) {
		warn_of_shortage(checker->health, probe->detail);
		if (checker->check.state == HEALTH_PENDING)
			memcpy(checker->check.detail, probe->detail, sizeof(probe->detail));
	} else {
		note_evidence(checker, probe);
		if (!probe->extra)
			count_probe(checker, probe);
	}
	drop_probe(checker, probe);
}

static void wait_in(struct checker *checker, struct checker_list *list)
{
	if (checker->waits_in)
		TAILQ_REMOVE(checker->waits_in, checker, link);
	if (list)
		TAILQ_INSERT_TAIL(list, checker, link);
	checker->waits_in = list;
}

static void start_queued(evutil_socket_t fd, short what, void *context)
{
	struct health *health = context;

	(void)fd, (void)what;
	for (int started = 0; !TAILQ_EMPTY(&health->queue); started++) {
		struct checker *checker = TAILQ_FIRST(&health->queue);
		struct probe *probe;

		if (health->descriptors >= health->max_descriptors) {
			warn_of_shortage(
				health,
				"too many open files; raise the limit, or shorten `timeout`");
			return;
		}
		if (started == STARTS_PER_TURN) {
			arm_once(health->starter, 0);
			return;
		}
		wait_in(checker, NULL);
		probe = probe_start(health->prober, &checker->target,
				    checker->check.state == HEALTH_PENDING, on_probe_done, checker);
		TAILQ_INSERT_TAIL(&checker->probes, probe, link);
		probe->extra = checker->only_asked;
		checker->only_asked = false;
		if (probe->extra)
			checker->extra_count++;
		else
			checker->probe_count++;
		health->descriptors += descriptors_per_probe(checker);
	}
}

/* The loop's clock is coarser than ours, so a timer may fire a little before due_ms. */
static void schedule(struct checker *checker)
{
	uint32_t interval = checker->target.config.interval_ms;
	uint64_t now = now_ms(), latest = MAX(now, checker->due_ms) + interval;

	checker->due_ms = latest - (latest - checker->phase_ms) % interval;
	event_base_update_cache_time(checker->health->base);
	arm_once(checker->timer, checker->due_ms - now);
}

/*
 * If the probe after this one could take the backend down, it comes a little early. That leaves
 * time to gather results and swap tables within fall x interval + timeout.
 */
static void hurry_last_probe(struct checker *checker)
{
	const struct health_config *config = &checker->target.config;
	unsigned int suspect = checker->streak + checker->probe_count;
	uint32_t interval = config->interval_ms;

	if (checker->check.state == HEALTH_UP && suspect && suspect + 2 == config->fall)
		checker->phase_ms =
			(checker->phase_ms + interval - MIN(interval / 4, HURRY_MS)) % interval;
}

/*
 * A probe starts every interval even while earlier ones hang, or else a timeout longer than the
 * interval would add up `fall` times. At most `fall` + 1 scheduled probes run at once.
 */
static void on_due(evutil_socket_t fd, short what, void *context)
{
	struct checker *checker = context;
	struct health *health = checker->health;

	(void)fd, (void)what;
	hurry_last_probe(checker);
	schedule(checker);
	if (checker->probe_count > checker->target.config.fall)
		return;
	checker->only_asked = false;
	if (checker->waits_in)
		return;
	wait_in(checker, &health->queue);
	arm_once(health->starter, 0);
}

static void admit_fresh(evutil_socket_t fd, short what, void *context)
{
	struct health *health = context;

	(void)fd, (void)what;
	for (int i = 0; i < ADMIT_COUNT && !TAILQ_EMPTY(&health->fresh); i++) {
		schedule(TAILQ_FIRST(&health->fresh));
		wait_in(TAILQ_FIRST(&health->fresh), &health->queue);
	}
	arm_once(health->starter, 0);
	if (!TAILQ_EMPTY(&health->fresh))
		arm_once(health->admitter, ADMIT_MS);
}

static struct checker *new_checker(struct health *health, const struct probe_target *target,
				   enum health_state initial)
{
	struct checker *checker = xcalloc(1, sizeof(*checker));

	checker->health = health;
	checker->target = *target;
	health_config_copy(&checker->target.config, &target->config);
	checker->check.state = initial;
	if (initial == HEALTH_DOWN)
		snprintf(checker->check.detail, HEALTH_DETAIL_SIZE, "failed its earlier probes");
	if (target->config.via_vip)
		vip_prober_hold(health->vip_prober);
	TAILQ_INIT(&checker->probes);
	checker->timer = must(evtimer_new(health->base, on_due, checker));

	/* Steps of the golden ratio cover the interval evenly, however many there are. */
	health->last_phase += 0x9e3779b9;
	checker->phase_ms = (uint64_t)health->last_phase * target->config.interval_ms >> 32;
	if (initial == HEALTH_PENDING) {
		wait_in(checker, &health->fresh);
		arm_once(health->admitter, 0);
	} else {
		schedule(checker);
	}
	return checker;
}

static void free_checker(void *context)
{
	struct checker *checker = context;

	wait_in(checker, NULL);
	drop_older(checker, NULL);
	if (checker->target.config.via_vip)
		vip_prober_release(checker->health->vip_prober);
	event_free(checker->timer);
	health_config_clear(&checker->target.config);
	free(checker);
}

int health_prepare(struct health *health, const struct service_config *service, struct error *err)
{
	const struct health_config *config = &service->health;

	if (prober_prepare(health->prober, config, err))
		return -1;
	return config->via_vip ? vip_prober_prepare(health->vip_prober, service, err) : 0;
}

const struct check *health_watch(struct health *health, const struct service_config *service,
				 const struct address *backend, uint16_t backend_id,
				 enum health_state initial)
{
	struct checker key = { .target = { .config = service->health, .backend = *backend } };
	struct checker **found;

	if (!key.target.config.port)
		key.target.config.port = service->vip.port;
	if (service->health.via_vip) {
		key.target.vip = service->vip.address;
		key.target.backend_id = backend_id;
	}
	found = must(tsearch(&key, &health->checkers, compare_checkers));
	if (*found == &key)
		*found = new_checker(health, &key.target, initial);
	(*found)->watchers++;
	return &(*found)->check;
}

void health_unwatch(struct health *health, const struct check *check)
{
	struct checker *checker = (struct checker *)check;

	if (!checker || --checker->watchers)
		return;
	tdelete(checker, &health->checkers, compare_checkers);
	free_checker(checker);
}

void health_ask(struct health *health, const struct check *check, uint64_t since)
{
	struct checker *checker = (struct checker *)check;
	const struct probe *newest = TAILQ_LAST(&checker->probes, probe_list);

	if (check->passed_at >= since || checker->asked_since >= since)
		return;
	if (!checker->waits_in && (!newest || newest->began_at < since)) {
		/* When one of these ends the hook is called, and the caller can ask again. */
		if (checker->extra_count == MAX_EXTRA_PROBES)
			return;
		TAILQ_INSERT_HEAD(&health->queue, checker, link);
		checker->waits_in = &health->queue;
		checker->only_asked = true;
		arm_once(health->starter, 0);
	}
	checker->asked_since = since;
	checker->owes_answer = true;
}

static void report(evutil_socket_t fd, short what, void *context)
{
	struct health *health = context;

	(void)fd, (void)what;
	evtimer_del(health->reporter);
	evtimer_del(health->answer_reporter);
	health->hooks.changed(health->hooks.context);
}

/* Every probe that hangs holds a descriptor, so raise the limit. Returns the probes' share. */
static size_t claim_descriptors(void)
{
	struct rlimit limit;

	getrlimit(RLIMIT_NOFILE, &limit);
	limit.rlim_cur = limit.rlim_max;
	setrlimit(RLIMIT_NOFILE, &limit);
	getrlimit(RLIMIT_NOFILE, &limit);
	return limit.rlim_cur - MIN(limit.rlim_cur / 2, SPARE_DESCRIPTORS);
}

struct health *health_open(struct event_base *base, const struct health_hooks *hooks)
{
	struct health *health = xcalloc(1, sizeof(*health));

	health->base = base;
	health->vip_prober = vip_prober_open(base, hooks);
	health->prober = prober_open(base, health->vip_prober);
	health->hooks = *hooks;
	health->admitter = must(evtimer_new(base, admit_fresh, health));
	health->starter = must(evtimer_new(base, start_queued, health));
	health->reporter = must(evtimer_new(base, report, health));
	health->answer_reporter = must(evtimer_new(base, report, health));
	health->max_descriptors = claim_descriptors();
	TAILQ_INIT(&health->fresh);
	TAILQ_INIT(&health->queue);
	return health;
}

void health_close(struct health *health)
{
	if (!health)
		return;
	tdestroy(health->checkers, free_checker);
	vip_prober_close(health->vip_prober);
	prober_close(health->prober);
	event_free(health->admitter);
	event_free(health->starter);
	event_free(health->reporter);
	event_free(health->answer_reporter);
	free(health);
}
