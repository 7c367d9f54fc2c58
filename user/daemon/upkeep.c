#include "daemon/upkeep.h"

#include <malloc.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/announce.h"
#include "daemon/reconciler.h"
#include "daemon/service.h"
#include "util/log.h"
#include "util/must.h"

#define TICK_MS 200
#define SLOW_TICKS 5 /* for what costs a system call an interface or a group of backends */
#define TRIM_TICKS 50
#define LONGEST_AGEING_MS 5000 /* between two looks at a table's handovers */
#define AGEING_BUDGET_MS 20    /* for all tables in one tick */
#define QUIET_SWEEPS 2

struct upkeep {
	struct event *timer;
	uint64_t ticks;
	uint64_t sweep_until; /* a while after the last flow could have been added */
	uint32_t timeouts[BACKEND_IDS];
};

static void on_tick(evutil_socket_t fd, short events, void *context)
{
	(void)fd, (void)events;
	reconciler_want_upkeep(context);
}

void upkeep_open(struct daemon *daemon)
{
	daemon->upkeep = xcalloc(1, sizeof(*daemon->upkeep));
	daemon->upkeep->timer = must(event_new(daemon->base, -1, EV_PERSIST, on_tick, daemon));
	event_add(daemon->upkeep->timer, &(struct timeval){ .tv_usec = TICK_MS * 1000 });
}

void upkeep_close(struct daemon *daemon)
{
	event_free(daemon->upkeep->timer);
	free(daemon->upkeep);
}

static void age_table(struct daemon *daemon, struct live_service *service, uint64_t now)
{
	const struct service_config *config = service->revision->config;
	uint32_t before = service->slots.handovers;
	struct table table;
	struct error err;

	service->next_ageing = now + MIN(config->idle_timeout_ms / 16, LONGEST_AGEING_MS);
	if (table_open(daemon->dataplane, service->id, service->table_size, &table, &err)) {
		log_error("service %s: %s", config->name, err.text);
		return;
	}
	service->slots = handover_age(&table, handover_clock(now),
				      handover_clock(config->idle_timeout_ms + 99),
				      handover_clock(config->second_chance_timeout_ms + 99));
	table_close(&table);
	if (before && !service->slots.handovers)
		log_info("service %s: the handover has ended", config->name);
}

static bool has_flows(const struct live_service *service)
{
	return service->slots.handovers || service->flags & SERVICE_TRACKED;
}

/* Entries that no packet can find any more, or that name a failed backend, go at once. */
static void sweep(struct daemon *daemon, uint64_t now)
{
	uint32_t *timeouts = daemon->upkeep->timeouts;
	const struct live_service *service;

	memset(timeouts, 0, sizeof(daemon->upkeep->timeouts));
	TAILQ_FOREACH(service, &daemon->services, link) {
		const struct revision *revision = service->revision;

		for (size_t i = 0; has_flows(service) && i < revision->count; i++)
			if (revision->members[i].backend->standing & STANDING_USABLE)
				timeouts[revision->members[i].backend->id] =
					revision->config->idle_timeout_ms;
	}
	flows_sweep(&daemon->flows, timeouts, now);
}

/* glibc keeps freed memory, so the daemon would stay as large as its largest change made it. */
static void trim_heap(void)
{
#ifdef __GLIBC__
	malloc_trim(0);
#endif
}

void upkeep(struct daemon *daemon)
{
	struct upkeep *state = daemon->upkeep;
	bool slow = state->ticks++ % SLOW_TICKS == 0;
	struct live_service *service;
	uint64_t now = now_ms();

	counters_refresh(daemon->counters);
	TAILQ_FOREACH(service, &daemon->services, link) {
		uint32_t records = service->slots.handovers + service->slots.others;

		if (slow || service->revision->config->idle_timeout_ms < 60000)
			revision_note_traffic(daemon, service->revision, now);
		if (has_flows(service))
			state->sweep_until = daemon->flows.sweeps + QUIET_SWEEPS;
		if (records && now >= service->next_ageing && now_ms() - now < AGEING_BUDGET_MS)
			age_table(daemon, service, now);
		if (!records && !service->is_compact)
			service->wants_rebuild = true;
		if (service->cut_off ? service->reconnected : service->wants_rebuild)
			reconciler_poke(daemon);
	}
	if (daemon->flows.used || daemon->flows.cursor || daemon->flows.sweeps < state->sweep_until)
		sweep(daemon, now);
	else
		flows_skip_sweep(&daemon->flows);
	announce(daemon, slow);
	if (state->ticks % TRIM_TICKS == 0)
		trim_heap();
}

void upkeep_purge(struct daemon *daemon)
{
	uint32_t *timeouts = daemon->upkeep->timeouts;

	for (size_t id = 0; id < BACKEND_IDS; id++)
		timeouts[id] = daemon->dataplane->shared->backends[id].flags & BACKEND_EXISTS
				       ? UINT32_MAX
				       : 0;
	do
		flows_sweep(&daemon->flows, timeouts, now_ms());
	while (daemon->flows.cursor);
}
