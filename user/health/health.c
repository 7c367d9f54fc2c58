/* Decides when each check probes, and turns the results into states. */
#include "health/health.h"

#include <search.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#include "health/detour.h"
#include "health/probe.h"
#include "health/tls.h"
#include "util/log.h"

#define COALESCE_MS 20	   /* state changes this close together are reported as one */
#define STARTS_PER_TURN 32 /* of the loop, so that replies and API clients get theirs */
#define HURRY_MS 50
#define ADMIT_MS 10
#define ADMIT_COUNT 100		/* new checks that get their first probe every ADMIT_MS */
#define SPARE_DESCRIPTORS 1024U /* left to the rest of the daemon */
#define WARNING_PERIOD_MS 60000
#define MAX_EXTRA_PROBES 4 /* of one check at a time */

TAILQ_HEAD(probe_list, probe);
TAILQ_HEAD(monitor_list, monitor);

struct monitor {
	struct check check; /* first, since watchers hold a pointer to it */
	struct target target;
	struct health *health;
	unsigned int watchers;
	unsigned int streak; /* results in a row that contradict the state */

	struct event *timer;
	uint32_t phase_ms; /* it is due when the clock, modulo the interval, reads this */
	uint64_t due_ms;
	struct monitor_list *waits_in; /* or NULL */
	TAILQ_ENTRY(monitor) link;

	bool only_asked; /* it is queued for an extra probe, and no scheduled one is due */

	struct probe_list probes;	       /* oldest first */
	unsigned int probe_count, extra_count; /* the scheduled ones, and those for health_ask() */

	uint64_t asked_since; /* the latest `since` of health_ask() */
	bool owes_answer;     /* no probe that began since then has a result yet */
};

struct health {
	struct prober prober;
	struct health_hooks hooks;
	void *monitors;		   /* a tsearch() tree, by target */
	struct monitor_list fresh; /* pending, and not yet admitted */
	struct monitor_list queue; /* due, and waiting for their turn */
	struct event *admitter, *starter, *reporter, *answer_reporter;
	size_t descriptors, max_descriptors;
	uint32_t spread;
	uint64_t quiet_until_ms;
};

static int compare_monitors(const void *left, const void *right)
{
	const struct target *a = &((const struct monitor *)left)->target;
	const struct target *b = &((const struct monitor *)right)->target;
	int order = address_compare(&a->backend, &b->backend);

	if (!order)
		order = address_compare(&a->vip, &b->vip);
	if (!order)
		order = a->backend_id - b->backend_id;
	return order ? order : health_config_compare(&a->config, &b->config);
}

static void arm_once(struct event *timer, uint64_t ms)
{
	struct timeval delay = timeval_from_ms(ms);

	if (!evtimer_pending(timer, NULL))
		evtimer_add(timer, &delay);
}

static void warn_of_shortage(struct health *health, const char *why)
{
	if (now_ms() < health->quiet_until_ms)
		return;
	health->quiet_until_ms = now_ms() + WARNING_PERIOD_MS;
	log_warning("health: some probes cannot run, so their backends keep their state: %s", why);
}

static void log_state(const struct monitor *monitor)
{
	static const char *const types[] = { [HEALTH_TCP] = "tcp",
					     [HEALTH_HTTP] = "http",
					     [HEALTH_HTTPS] = "https",
					     [HEALTH_UDP] = "udp" };
	const struct target *target = &monitor->target;
	const struct health_config *config = &target->config;
	struct endpoint endpoint = target_endpoint(target);
	bool up = monitor->check.state == HEALTH_UP;

	log_info("health: backend %s is %s: %u %s of %s://%s%s %s%s",
		 address_text(&target->backend).s, up ? "up" : "down", monitor->streak,
		 monitor->streak == 1 ? "probe" : "probes", types[config->type],
		 endpoint_text(&endpoint).s, config->path ? config->path : "",
		 up ? "passed" : "failed: ", up ? "" : monitor->check.detail);
}

static void count_results(struct monitor *monitor, enum health_state verdict, unsigned int count)
{
	const struct health_config *config = &monitor->target.config;
	struct check *check = &monitor->check;

	if (check->state != verdict) {
		monitor->streak += count;
		if (check->state != HEALTH_PENDING &&
		    monitor->streak < (verdict == HEALTH_UP ? config->rise : config->fall))
			return;
		check->state = verdict;
		check->missed_at = 0;
		log_state(monitor);
		arm_once(monitor->health->reporter, COALESCE_MS);
	}
	monitor->streak = 0;
}

static unsigned int descriptors_per_probe(const struct monitor *monitor)
{
	return monitor->target.config.via_vip ? 2 : 1;
}

static void drop_probe(struct monitor *monitor, struct probe *probe)
{
	struct health *health = monitor->health;

	TAILQ_REMOVE(&monitor->probes, probe, link);
	if (probe->extra)
		monitor->extra_count--;
	else
		monitor->probe_count--;
	probe_free(probe);
	health->descriptors -= descriptors_per_probe(monitor);
	if (!TAILQ_EMPTY(&health->queue))
		arm_once(health->starter, 0);
}

/* Drops the probes that began before `newer`, or all for NULL. Returns how many of them were
 * scheduled ones. */
static unsigned int drop_older(struct monitor *monitor, const struct probe *newer)
{
	unsigned int count = 0;

	for (struct probe *probe = TAILQ_FIRST(&monitor->probes), *next; probe != newer;
	     probe = next) {
		next = TAILQ_NEXT(probe, link);
		count += !probe->extra;
		drop_probe(monitor, probe);
	}
	return count;
}

static void note_evidence(struct monitor *monitor, const struct probe *probe)
{
	struct check *check = &monitor->check;

	if (probe->result == PROBE_PASSED)
		check->passed_at = MAX(check->passed_at, probe->began_at);
	else if (check->state == HEALTH_UP)
		check->missed_at = now_ms();
	if (monitor->owes_answer) {
		monitor->owes_answer = probe->began_at < monitor->asked_since;
		arm_once(monitor->health->answer_reporter, 0);
	}
}

/* A result overrules older probes that still hang. If it is a failure, they count as such too. */
static void count_probe(struct monitor *monitor, const struct probe *probe)
{
	unsigned int overruled = drop_older(monitor, probe);

	if (probe->result == PROBE_PASSED) {
		count_results(monitor, HEALTH_UP, 1);
	} else {
		memcpy(monitor->check.detail, probe->detail, sizeof(probe->detail));
		count_results(monitor, HEALTH_DOWN, 1 + overruled);
	}
}

static void on_probe_done(struct probe *probe)
{
	struct monitor *monitor = probe->owner;

	if (probe->result == PROBE_VOID) {
		warn_of_shortage(monitor->health, probe->detail);
		if (monitor->check.state == HEALTH_PENDING)
			memcpy(monitor->check.detail, probe->detail, sizeof(probe->detail));
	} else {
		note_evidence(monitor, probe);
		if (!probe->extra)
			count_probe(monitor, probe);
	}
	drop_probe(monitor, probe);
}

static void wait_in(struct monitor *monitor, struct monitor_list *list)
{
	if (monitor->waits_in)
		TAILQ_REMOVE(monitor->waits_in, monitor, link);
	if (list)
		TAILQ_INSERT_TAIL(list, monitor, link);
	monitor->waits_in = list;
}

static void start_queued(evutil_socket_t fd, short what, void *context)
{
	struct health *health = context;

	(void)fd, (void)what;
	for (int started = 0; !TAILQ_EMPTY(&health->queue); started++) {
		struct monitor *monitor = TAILQ_FIRST(&health->queue);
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
		wait_in(monitor, NULL);
		probe = probe_start(&health->prober, &monitor->target,
				    monitor->check.state == HEALTH_PENDING, on_probe_done, monitor);
		TAILQ_INSERT_TAIL(&monitor->probes, probe, link);
		probe->extra = monitor->only_asked;
		monitor->only_asked = false;
		if (probe->extra)
			monitor->extra_count++;
		else
			monitor->probe_count++;
		health->descriptors += descriptors_per_probe(monitor);
	}
}

/* The loop's clock is coarser than ours, so a timer may fire a little before due_ms. */
static void schedule(struct monitor *monitor)
{
	uint32_t interval = monitor->target.config.interval_ms;
	uint64_t now = now_ms(), latest = MAX(now, monitor->due_ms) + interval;

	monitor->due_ms = latest - (latest - monitor->phase_ms) % interval;
	event_base_update_cache_time(monitor->health->prober.base);
	arm_once(monitor->timer, monitor->due_ms - now);
}

/*
 * If the probe after this one could take the backend down, it comes a little early. That leaves
 * time to gather results and swap tables within fall x interval + timeout.
 */
static void hurry_last_probe(struct monitor *monitor)
{
	const struct health_config *config = &monitor->target.config;
	unsigned int suspect = monitor->streak + monitor->probe_count;
	uint32_t interval = config->interval_ms;

	if (monitor->check.state == HEALTH_UP && suspect && suspect + 2 == config->fall)
		monitor->phase_ms =
			(monitor->phase_ms + interval - MIN(interval / 4, HURRY_MS)) % interval;
}

/*
 * A probe starts every interval even while earlier ones hang, or else a timeout longer than the
 * interval would add up `fall` times. That many at once are enough.
 */
static void on_due(evutil_socket_t fd, short what, void *context)
{
	struct monitor *monitor = context;
	struct health *health = monitor->health;

	(void)fd, (void)what;
	hurry_last_probe(monitor);
	schedule(monitor);
	if (monitor->probe_count > monitor->target.config.fall)
		return;
	monitor->only_asked = false;
	if (monitor->waits_in)
		return;
	wait_in(monitor, &health->queue);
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

static struct monitor *new_monitor(struct health *health, const struct target *target,
				   enum health_state initial)
{
	struct monitor *monitor = xcalloc(1, sizeof(*monitor));

	monitor->health = health;
	monitor->target = *target;
	health_config_copy(&monitor->target.config, &target->config);
	monitor->check.state = initial;
	if (initial == HEALTH_DOWN)
		snprintf(monitor->check.detail, HEALTH_DETAIL_SIZE, "failed its earlier probes");
	if (target->config.via_vip)
		detours_hold(health->prober.detours);
	TAILQ_INIT(&monitor->probes);
	monitor->timer = must(evtimer_new(health->prober.base, on_due, monitor));

	/* Steps of the golden ratio cover the interval evenly, however many there are. */
	health->spread += 0x9e3779b9;
	monitor->phase_ms = (uint64_t)health->spread * target->config.interval_ms >> 32;
	if (initial == HEALTH_PENDING) {
		wait_in(monitor, &health->fresh);
		arm_once(health->admitter, 0);
	} else {
		schedule(monitor);
	}
	return monitor;
}

static void free_monitor(void *context)
{
	struct monitor *monitor = context;

	wait_in(monitor, NULL);
	drop_older(monitor, NULL);
	if (monitor->target.config.via_vip)
		detours_release(monitor->health->prober.detours);
	event_free(monitor->timer);
	health_config_clear(&monitor->target.config);
	free(monitor);
}

int health_prepare(struct health *health, const struct service_config *service, struct error *err)
{
	const struct health_config *config = &service->health;

	if (config->type == HEALTH_HTTPS && tls_prepare(health->prober.tls, config, err))
		return -1;
	return config->via_vip ? detours_prepare(health->prober.detours, service, err) : 0;
}

const struct check *health_watch(struct health *health, const struct service_config *service,
				 const struct address *backend, uint16_t backend_id,
				 enum health_state initial)
{
	struct monitor key = { .target = { .config = service->health, .backend = *backend } };
	struct monitor **found;

	if (!key.target.config.port)
		key.target.config.port = service->vip.port;
	if (service->health.via_vip) {
		key.target.vip = service->vip.address;
		key.target.backend_id = backend_id;
	}
	found = must(tsearch(&key, &health->monitors, compare_monitors));
	if (*found == &key)
		*found = new_monitor(health, &key.target, initial);
	(*found)->watchers++;
	return &(*found)->check;
}

void health_unwatch(struct health *health, const struct check *check)
{
	struct monitor *monitor = (struct monitor *)check;

	if (!monitor || --monitor->watchers)
		return;
	tdelete(monitor, &health->monitors, compare_monitors);
	free_monitor(monitor);
}

void health_ask(struct health *health, const struct check *check, uint64_t since)
{
	struct monitor *monitor = (struct monitor *)check;
	const struct probe *newest = TAILQ_LAST(&monitor->probes, probe_list);

	if (check->passed_at >= since || monitor->asked_since >= since)
		return;
	if (!monitor->waits_in && (!newest || newest->began_at < since)) {
		/* When one of these ends the hook is called, and the caller can ask again. */
		if (monitor->extra_count == MAX_EXTRA_PROBES)
			return;
		TAILQ_INSERT_HEAD(&health->queue, monitor, link);
		monitor->waits_in = &health->queue;
		monitor->only_asked = true;
		arm_once(health->starter, 0);
	}
	monitor->asked_since = since;
	monitor->owes_answer = true;
}

static void report(evutil_socket_t fd, short what, void *context)
{
	struct health *health = context;

	(void)fd, (void)what;
	evtimer_del(health->reporter);
	evtimer_del(health->answer_reporter);
	health->hooks.changed(health->hooks.context);
}

/* Every probe that hangs holds a descriptor, so this takes all that the process may have. */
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

	health->prober.base = base;
	health->prober.tls = tls_open();
	health->prober.detours = detours_open(base, hooks);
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
	tdestroy(health->monitors, free_monitor);
	detours_close(health->prober.detours);
	tls_close(health->prober.tls);
	event_free(health->admitter);
	event_free(health->starter);
	event_free(health->reporter);
	event_free(health->answer_reporter);
	free(health);
}
