#include "reconcile/ageing.h"

#include "dataplane/backends.h"
#include "dataplane/counters.h"
#include "dataplane/flows.h"
#include "util/heap.h"
#include "util/must.h"

#define TICK_MS 200
#define SLOW_TICKS 5 /* for what costs a system call an interface or a group of backends */
#define TRIM_TICKS 50
#define SLOTS_BUDGET_MS 20 /* for all tables in one tick */
#define QUIET_SWEEPS 2

struct ager {
	struct reconciler_parts parts;
	struct reconciler *reconciler;
	struct event *timer;
	uint64_t ticks;
	size_t first_service; /* whose slots come first in the next tick */
	uint64_t sweep_until; /* a while after the last entry could have been made */
	struct entry_ageing entries[BACKEND_ID_LIMIT];
};

/* When the time runs out, the next tick goes on from there, so that every pool gets its turn. */
static void age_slots(struct ager *ager, bool slow, uint64_t now)
{
	struct model *model = ager->parts.model;
	size_t first = ager->first_service;
	bool has_time = true;

	counters_refresh(ager->parts.dataplane);
	for (size_t i = 0; i < model->service_count; i++) {
		size_t at = (first + i) % model->service_count;
		struct pool *pool = model->services[at].pool;

		if (!pool->revision->config)
			continue;
		if (slow || pool->revision->config->idle_timeout_ms < 60000)
			reconciler_note_traffic(ager->reconciler, pool, now);
		if (ageing_keeps_entries(pool))
			ager->sweep_until = model->sweeps + QUIET_SWEEPS;
		if (!ageing_is_due(model, pool, now) || !has_time ||
		    reconciler_is_building(ager->reconciler, pool))
			continue;
		reconciler_age(ager->reconciler, pool, false);
		ager->first_service = at + 1;
		has_time = now_ms() - now < SLOTS_BUDGET_MS;
	}
}

static void end_loan(void *dataplane, uint16_t backend)
{
	backend_write_loan(dataplane, backend, 0);
}

/* Returns whether a whole sweep has ended. */
static bool sweep(struct ager *ager, uint64_t now)
{
	ageing_of_entries(ager->parts.model, ager->entries, now);
	return flows_sweep(ager->parts.dataplane, ager->entries, now);
}

static void age_entries(struct ager *ager, uint64_t now)
{
	struct dataplane *dataplane = ager->parts.dataplane;
	struct model *model = ager->parts.model;
	bool needless = flows_were_empty(dataplane) && model->sweeps >= ager->sweep_until &&
			!model->loan_count;

	if (!needless && !sweep(ager, now))
		return;
	model->sweeps++;
	ageing_end_loans(model, flows_used_by_backend(dataplane), end_loan, dataplane);
}

static void on_tick(evutil_socket_t fd, short events, void *context)
{
	struct ager *ager = context;
	bool slow = ager->ticks++ % SLOW_TICKS == 0;

	(void)fd, (void)events;
	if (slow)
		interfaces_follow(ager->parts.interfaces);

	const struct reception reception = {
		interfaces_receive(ager->parts.interfaces),
		interfaces_link_lost_at(ager->parts.interfaces),
		counters_of_program(ager->parts.dataplane).undeliverable
	};
	uint64_t now = now_ms();

	ageing_begin(ager->parts.model, &reception, now);
	if (!ager->parts.state->running)
		return;
	age_slots(ager, slow, now);
	age_entries(ager, now);
	reconciler_announce(ager->reconciler);
	if (ager->ticks % TRIM_TICKS == 0)
		heap_trim();
}

struct ager *ager_open(const struct reconciler_parts *parts, struct reconciler *reconciler)
{
	struct ager *ager = xcalloc(1, sizeof(*ager));

	ager->parts = *parts;
	ager->reconciler = reconciler;
	ager->timer = must(event_new(parts->base, -1, EV_PERSIST, on_tick, ager));
	event_add(ager->timer, &(struct timeval){ .tv_usec = TICK_MS * 1000 });
	while (flows_capacity(parts->dataplane) && !sweep(ager, now_ms()))
		continue;
	return ager;
}

void ager_close(struct ager *ager)
{
	event_free(ager->timer);
	free(ager);
}
