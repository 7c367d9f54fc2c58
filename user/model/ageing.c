#include "model/ageing.h"

#include <string.h>

#define LONGEST_LOOK_INTERVAL_MS 5000
/* Counters are read once a second, and a packet is dated by the look after that. */
#define PACKET_DATING_MS 3000
#define CATCH_UP_MS 600
#define RECENT_DROP_MS 1000
#define SWEEPS_TO_SEE_ALL 2 /* one may have been under way */

/* After a pause, what happened to the links meanwhile has yet to be read. */
static bool is_catching_up(const struct model *model, uint64_t time)
{
	return time >= model->watching_since && time < model->watching_since + CATCH_UP_MS;
}

/* A hold ends at the first look that finds its cause gone, however long ago the last look was. */
static void hold_ageing(uint64_t *from, bool holds, uint64_t now)
{
	if (holds || *from == UINT64_MAX)
		*from = holds ? UINT64_MAX : now;
}

void ageing_begin(struct model *model, const struct reception *reception, uint64_t now)
{
	model_wake(model, now);
	hold_ageing(&model->ageing_from, !reception->is_possible, now);
	if (is_catching_up(model, reception->link_lost_at))
		model->ageing_from = MAX(model->ageing_from, reception->link_lost_at);
	if (reception->undeliverable != model->undeliverable)
		model->undeliverable_at = now;
	model->undeliverable = reception->undeliverable;
}

void ageing_note_traffic(struct pool *pool, uint64_t (*packets)(void *context, uint16_t backend),
			 void *context, uint64_t now)
{
	bool counted = false;

	for (size_t i = 0; i < pool->revision->count; i++) {
		struct backend *backend = pool->revision->members[i].backend;
		uint64_t count = packets(context, backend->id);

		counted |= count != backend->packets;
		backend->packets = count;
	}
	if (counted)
		pool->history = POOL_USED;
	pool->last_packet = counted ? UNDATED : pool->last_packet ?: now;
}

/*
 * Whether the clients' silence may be the fault's doing, and so says nothing of their flows.
 * Packets that arrive only to be dropped show that it is not. Their entries must go on expiring.
 */
static bool hears_nothing(const struct model *model, const struct pool *pool, uint64_t now)
{
	if (now < model->undeliverable_at + RECENT_DROP_MS)
		return false;
	if (pool->plan.condition == POOL_CUT_OFF)
		return true;
	return pool->plan.condition == POOL_ALL_DOWN && pool->last_packet != UNDATED &&
	       pool->last_packet < pool->plan.since + PACKET_DATING_MS;
}

static uint64_t most_quiet_ms(const struct model *model, const struct pool *pool, uint64_t now)
{
	uint64_t from =
		MAX(model->ageing_from, pool ? MAX(pool->ageing_from, pool->plan.outage_at) : 0);

	if (is_catching_up(model, now) || (pool && hears_nothing(model, pool, now)))
		return 0;
	return MIN(now - MIN(from, now), UINT32_MAX);
}

bool ageing_is_due(const struct model *model, struct pool *pool, uint64_t now)
{
	hold_ageing(&pool->ageing_from, hears_nothing(model, pool, now), now);
	/* A change's tables go on from this one as it was, so it must stay as it is. */
	if (pool->proposed || pool->is_donor || pool->revision->donors.count)
		return false;
	return (pool->slots.handovers || pool->slots.second_chance) && now >= pool->next_ageing;
}

struct slot_ageing ageing_of_slots(const struct model *model, struct pool *pool, uint64_t now)
{
	const struct service_config *config = pool->revision->config;

	pool->next_ageing = now + MIN(config->idle_timeout_ms / 16, LONGEST_LOOK_INTERVAL_MS);
	return (struct slot_ageing){
		.now = handover_clock(now),
		.idle_timeout = handover_clock(config->idle_timeout_ms + 99ULL),
		.second_chance_timeout = handover_clock(config->second_chance_timeout_ms + 99ULL),
		.most_quiet = handover_clock(most_quiet_ms(model, pool, now)),
	};
}

/*
 * A UDP flow ends by being silent. A TCP connection does not: a database's may be idle for hours,
 * and is only lost if it stays so through a whole handover.
 */
bool ageing_finds_no_flows(const struct model *model, const struct pool *pool, uint64_t now)
{
	const struct service_config *config = pool->revision->config;

	if (pool->revision->donors.count)
		return false;
	if (pool->history != POOL_USED)
		return true;
	/* A packet that was dropped is on no backend's counter, and may have been this pool's. */
	return config->protocol == IPPROTO_UDP && pool->last_packet != UNDATED &&
	       MIN(now - MAX(pool->last_packet, model->undeliverable_at),
		   most_quiet_ms(model, pool, now)) > config->idle_timeout_ms;
}

bool ageing_keeps_entries(const struct pool *pool)
{
	return pool->slots.handovers || pool->traits.tracked ||
	       (pool->proposed && pool->proposed->imported);
}

/* Entries that no packet would look for, or whose backend has no claim, go at once. */
void ageing_of_entries(const struct model *model, struct entry_ageing *ageing, uint64_t now)
{
	memset(ageing, 0, BACKEND_ID_LIMIT * sizeof(*ageing));
	for (const struct service *service = model->services;
	     service < model->services + model->service_count; service++) {
		const struct revision *revision = service->pool->revision;
		struct entry_ageing own = { revision->config ? revision->config->idle_timeout_ms
							     : UINT32_MAX,
					    most_quiet_ms(model, service->pool, now) };

		if (revision->config && !ageing_keeps_entries(service->pool))
			continue;
		for (size_t i = 0; i < revision->count; i++)
			if (backend_has_claim(&revision->members[i].backend->plan))
				ageing[revision->members[i].backend->id] = own;
	}
	for (const struct loan *loan = model->loans; loan < model->loans + model->loan_count;
	     loan++) {
		struct entry_ageing *own = &ageing[loan->backend];

		if (!own->idle_timeout_ms)
			own->most_quiet_ms = most_quiet_ms(model, NULL, now);
		own->idle_timeout_ms = MAX(own->idle_timeout_ms, loan->idle_timeout_ms);
	}
}

void ageing_end_loans(struct model *model, const uint32_t *entries,
		      void (*ended)(void *context, uint16_t backend), void *context)
{
	size_t kept = 0;

	for (size_t i = 0; i < model->loan_count; i++) {
		struct loan loan = model->loans[i];

		if (model->lending || entries[loan.backend] ||
		    model->sweeps < loan.sweeps + SWEEPS_TO_SEE_ALL) {
			model->loans[kept++] = loan;
			continue;
		}
		ended(context, loan.backend);
		if (loan.ended)
			ids_give(&model->backend_ids, loan.backend, model->sweeps);
	}
	model->loan_count = kept;
}
