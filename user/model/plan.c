#include "model/plan.h"

/* By default the kernel gives a neighbour up after three unicast and three broadcast questions. */
#define NEIGHBOUR_ANSWER_MS 8000
#define NEIGHBOUR_RECOVERY_MS 3000
#define PROBE_START_MS 2000   /* how long a probe that was asked for may wait for its turn */
#define OUTAGE_CLAIM_MS 30000 /* after the first backend is back */
#define LONGEST_HOLD_MS 63000 /* of a table or a route, for backends that are on their way back */
#define RECONNECTING_POLL_MS 250 /* a probe that passes as usual is no news */
#define AWAIT_ANSWERS_MS 10	 /* from the other backends, before a suspect's table is built */

/* The planner's inputs and its output so far. */
struct planning {
	const struct revision *revision;
	const struct service_config *config;
	const struct observed *observed;
	uint64_t now;
	struct plan *next;
};

/* How long a backend that works again may take to be seen as sound. */
static uint64_t recovery_ms(const struct service_config *config)
{
	const struct health_config *check = &config->health;

	return NEIGHBOUR_RECOVERY_MS +
	       (check->type ? (uint64_t)check->rise * check->interval_ms + check->timeout_ms : 0);
}

static uint64_t hold_ms(const struct service_config *config)
{
	return MIN(recovery_ms(config), LONGEST_HOLD_MS);
}

/* Returns whether the time has come. If not, the planner wants to run again when it does. */
static bool has_come(const struct planning *planning, uint64_t time)
{
	if (planning->now < time)
		planning->next->wake_at = MIN(planning->next->wake_at, time);
	return planning->now >= time;
}

static void note_observations(const struct planning *planning)
{
	for (size_t i = 0; i < planning->revision->count; i++) {
		const struct backend_plan *last = &planning->revision->members[i].backend->plan;
		const struct observation *seen = &planning->observed->backends[i];
		struct backend_plan *backend = &planning->next->backends[i];

		*backend = (struct backend_plan){ last->state, seen->reach, seen->verdict,
						  .since = last->since };
		/* The next hop that an earlier daemon found holds until we know better. */
		if (seen->reach == REACH_PENDING && last->reach == REACH_YES)
			backend->reach = REACH_YES;
		if (backend_is_sound(backend)) {
			backend->state = BACKEND_UP;
		} else if (backend->state == BACKEND_UP) {
			backend->state = BACKEND_SUSPECT;
			backend->since = planning->now;
		}
	}
}

/*
 * A probe that was sent while we were cut off may time out, and fail its backend, after we are
 * back. That costs only UDP flows with no `fail-grace`: for others it counts as part of the outage.
 */
static bool may_yet_fail(const struct planning *planning, size_t member)
{
	const struct pool_plan *last = &planning->revision->pool->plan;
	const struct service_config *config = planning->config;
	uint64_t back_at = last->condition == POOL_CUT_OFF ? planning->now : last->since;

	return pool_is_cut_off(last) && is_udp_without_grace(config) &&
	       planning->next->backends[member].state != BACKEND_DOWN &&
	       planning->observed->backends[member].check.answered_at < back_at &&
	       planning->now <= back_at + config->health.timeout_ms + PROBE_START_MS;
}

static enum pool_condition find_condition(const struct planning *planning)
{
	const struct pool_plan *last = &planning->revision->pool->plan;
	bool reachable = false, claims = false, returned = false, missing = false;
	bool up = false, failed = false, pending = false;

	for (size_t i = 0; i < planning->revision->count; i++) {
		const struct member *member = &planning->revision->members[i];
		const struct backend_plan *backend = &planning->next->backends[i];

		reachable |= backend->reach == REACH_YES;
		claims |= backend_has_claim(backend);
		/* One that a change has just added says nothing of our link. */
		returned |= backend->reach == REACH_YES &&
			    (!member->backend->is_new || backend_has_claim(&member->backend->plan));
		missing |= backend->state == BACKEND_IN_OUTAGE ||
			   backend->state == BACKEND_SUSPECT || may_yet_fail(planning, i);
		if (!takes_new_flows(member->config))
			continue;
		up |= backend->state == BACKEND_UP;
		failed |= backend->reach == REACH_YES && backend->verdict == VERDICT_FAILED;
		pending |= backend_is_pending(backend);
	}
	if (!reachable && claims)
		return POOL_CUT_OFF;
	/* Tables for the first few to return would send them all the new flows. */
	if (missing && last->condition == POOL_CUT_OFF && returned)
		return POOL_RECONNECTING;
	if (missing && last->condition == POOL_RECONNECTING &&
	    planning->now < last->since + hold_ms(planning->config))
		return POOL_RECONNECTING;
	if (up)
		return POOL_SERVING;
	/* The first to fail are not "all" while others have yet to answer. */
	return failed && (!pending || last->condition == POOL_ALL_DOWN) ? POOL_ALL_DOWN
									: POOL_EMPTY;
}

/* The backends that have just failed, taken together. */
struct suspects {
	uint64_t first, last; /* when they failed; `last` is 0 if there are none */
	bool by_check, by_neighbour;
	uint64_t spread_ms;   /* how far apart one fault may show on different backends */
	uint64_t patience_ms; /* how long the others may take to answer */
};

static struct suspects find_suspects(const struct planning *planning)
{
	const struct health_config *check = &planning->config->health;
	struct suspects suspects = { .first = UINT64_MAX };

	for (size_t i = 0; i < planning->revision->count; i++) {
		const struct backend_plan *backend = &planning->next->backends[i];

		if (backend->state != BACKEND_SUSPECT)
			continue;
		suspects.first = MIN(suspects.first, backend->since);
		suspects.last = MAX(suspects.last, backend->since);
		suspects.by_check |= backend->verdict != VERDICT_PASSED;
		suspects.by_neighbour |= backend->reach != REACH_YES;
	}
	if (suspects.by_check) {
		suspects.spread_ms = (uint64_t)check->interval_ms + check->timeout_ms;
		suspects.patience_ms = (uint64_t)check->timeout_ms + PROBE_START_MS;
	}
	if (suspects.by_neighbour) {
		suspects.spread_ms = MAX(suspects.spread_ms, NEIGHBOUR_ANSWER_MS);
		suspects.patience_ms = MAX(suspects.patience_ms, NEIGHBOUR_ANSWER_MS);
	}
	return suspects;
}

static bool is_about_then(const struct suspects *suspects, uint64_t time)
{
	return time && time + suspects->spread_ms >= suspects->first;
}

/* Backends that were already down, or had failed alone, have no say. */
struct votes {
	size_t all, failing, unanswered;
};

static struct votes count_votes(const struct planning *planning, const struct suspects *suspects)
{
	struct votes votes = {};

	for (size_t i = 0; i < planning->revision->config->backend_count; i++) {
		const struct observation *seen = &planning->observed->backends[i];
		enum backend_state state = planning->next->backends[i].state;

		if (state == BACKEND_DOWN || state == BACKEND_IN_GRACE)
			continue;
		votes.all++;
		if (state != BACKEND_UP || is_about_then(suspects, seen->check.missed_at) ||
		    is_about_then(suspects, seen->neighbour.missed_at))
			votes.failing++;
		else if ((suspects->by_check && seen->check.answered_at < suspects->last) ||
			 (suspects->by_neighbour && seen->neighbour.answered_at < suspects->last))
			votes.unanswered++;
	}
	return votes;
}

static bool is_most(size_t some, size_t all)
{
	return some >= 2 && 2 * some > all;
}

/* Whether the suspects failed alone or in an outage. BACKEND_SUSPECT if that is not known yet. */
static enum backend_state judge(const struct planning *planning, const struct suspects *suspects)
{
	const struct observed *observed = planning->observed;
	struct votes votes = count_votes(planning, suspects);
	struct plan *next = planning->next;

	if (next->pool.condition == POOL_CUT_OFF || is_most(votes.failing, votes.all) ||
	    is_about_then(suspects, observed->link_lost_at)) {
		next->pool.outage_at = planning->now;
		return BACKEND_IN_OUTAGE;
	}
	/* The last to be caught by an outage may fail when the others are already back. */
	if (is_about_then(suspects, next->pool.outage_at))
		return BACKEND_IN_OUTAGE;
	if (!is_most(votes.failing + votes.unanswered, votes.all))
		return BACKEND_IN_GRACE;
	if (has_come(planning,
		     MAX(suspects->last, observed->watching_since) + suspects->patience_ms))
		return BACKEND_IN_OUTAGE;
	next->ask_checks_since = suspects->by_check ? suspects->last : 0;
	next->ask_neighbours_since = suspects->by_neighbour ? suspects->last : 0;
	if (!planning->config->fail_grace_ms &&
	    !has_come(planning, suspects->first + AWAIT_ANSWERS_MS))
		next->build_at = suspects->first + AWAIT_ANSWERS_MS;
	return BACKEND_SUSPECT;
}

static void judge_suspects(const struct planning *planning)
{
	struct suspects suspects = find_suspects(planning);
	enum backend_state state = suspects.last ? judge(planning, &suspects) : BACKEND_SUSPECT;

	for (size_t i = 0; i < planning->revision->count; i++)
		if (planning->next->backends[i].state == BACKEND_SUSPECT)
			planning->next->backends[i].state = state;
}

/* Without handover a claim keeps no flow, and UDP has claims only if its config asks for them. */
static void end_unwanted_claims(const struct planning *planning)
{
	const struct service_config *config = planning->config;

	if ((config->handover && !is_udp_without_grace(config)) ||
	    planning->next->pool.condition != POOL_SERVING)
		return;
	for (size_t i = 0; i < planning->revision->count; i++)
		if (planning->next->backends[i].state != BACKEND_UP)
			planning->next->backends[i].state = BACKEND_DOWN;
}

static uint64_t end_of_claim(const struct planning *planning, const struct backend_plan *backend)
{
	uint64_t grace = planning->config->fail_grace_ms, recovery = recovery_ms(planning->config);

	if (backend->state == BACKEND_IN_OUTAGE)
		grace = MAX(grace, MAX(OUTAGE_CLAIM_MS, recovery));
	/* It may have come back while no daemon was there to see it. */
	if (grace && backend->since < planning->observed->watching_since)
		return MAX(backend->since + grace, planning->observed->watching_since + recovery);
	return backend->since + grace;
}

/* A claim runs down only while its flows have somewhere better to go. */
static void run_claims_down(const struct planning *planning)
{
	bool serving = planning->next->pool.condition == POOL_SERVING;
	enum pool_condition last = planning->revision->pool->plan.condition;

	for (size_t i = 0; i < planning->revision->count; i++) {
		struct backend_plan *backend = &planning->next->backends[i];

		if (backend->state != BACKEND_IN_GRACE && backend->state != BACKEND_IN_OUTAGE)
			continue;
		if (!serving || last != POOL_SERVING)
			backend->since = planning->now;
		if (serving && has_come(planning, end_of_claim(planning, backend)))
			backend->state = BACKEND_DOWN;
	}
}

static bool may_get_new_flows(const struct planning *planning, const struct backend_plan *backend)
{
	if (backend->state == BACKEND_UP)
		return true;
	if (backend->verdict == VERDICT_FAILED && planning->config->drop_when_all_down)
		return false;
	if (pool_is_cut_off(&planning->next->pool))
		return backend->state == BACKEND_IN_OUTAGE;
	return planning->next->pool.condition == POOL_ALL_DOWN && backend->reach == REACH_YES &&
	       backend->verdict == VERDICT_FAILED;
}

/* With `when-all-down: drop`, a backend that fails its check gets packets only in its grace. */
static bool is_withheld(const struct planning *planning, const struct backend_plan *backend)
{
	return planning->config->drop_when_all_down && backend->verdict == VERDICT_FAILED &&
	       backend_has_claim(backend) &&
	       (planning->next->pool.condition != POOL_SERVING ||
		has_come(planning, backend->since + planning->config->fail_grace_ms));
}

static void assign_flows(const struct planning *planning)
{
	for (size_t i = 0; i < planning->revision->count; i++) {
		const struct member *member = &planning->revision->members[i];
		struct backend_plan *backend = &planning->next->backends[i];
		bool eligible = may_get_new_flows(planning, backend);

		backend->in_table = eligible && takes_new_flows(member->config);
		backend->coming = eligible && takes_new_flows(member->staged);
		if ((backend->in_table || backend->coming) && backend->state == BACKEND_DOWN) {
			backend->state = BACKEND_IN_OUTAGE;
			backend->since = planning->now;
		}
		backend->withheld = is_withheld(planning, backend);
	}
}

struct plan *plan(const struct revision *desired, const struct observed *observed, uint64_t now)
{
	struct plan *next = xcalloc(1, sizeof(*next) + desired->count * sizeof(next->backends[0]));
	const struct planning planning = { desired, desired->config, observed, now, next };

	next->pool = desired->pool->plan;
	next->wake_at = UINT64_MAX;
	note_observations(&planning);
	next->pool.condition = find_condition(&planning);
	if (next->pool.condition != desired->pool->plan.condition)
		next->pool.since = now;
	if (next->pool.condition == POOL_RECONNECTING)
		next->wake_at = MIN(next->pool.since + hold_ms(desired->config),
				    now + RECONNECTING_POLL_MS);
	end_unwanted_claims(&planning);
	judge_suspects(&planning);
	run_claims_down(&planning);
	assign_flows(&planning);
	return next;
}

void plan_keep(const struct revision *revision, const struct plan *plan)
{
	revision->pool->plan = plan->pool;
	for (size_t i = 0; i < revision->count; i++)
		revision->members[i].backend->plan = plan->backends[i];
}

static bool share_table(const struct backend_plan *a, const struct backend_plan *b)
{
	return a->in_table == b->in_table && a->coming == b->coming &&
	       backend_has_claim(a) == backend_has_claim(b);
}

bool plan_needs_table(const struct revision *revision, const struct plan *plan)
{
	bool needs = revision != revision->pool->revision;

	for (size_t i = 0; !needs && i < revision->count; i++)
		needs = !share_table(&plan->backends[i], &revision->members[i].backend->published);
	return needs;
}

bool plan_has_news(const struct revision *revision, const struct plan *plan)
{
	for (size_t i = 0; i < revision->count; i++) {
		const struct backend *backend = revision->members[i].backend;

		if (!backend_was_known(backend))
			continue;
		if (backend_is_sound(&plan->backends[i]) != backend_is_sound(&backend->published) ||
		    backend_has_claim(&plan->backends[i]) != backend_has_claim(&backend->published))
			return true;
	}
	return false;
}

bool plans_share_table(const struct revision *revision, const struct plan *a, const struct plan *b)
{
	for (size_t i = 0; i < revision->count; i++)
		if (!share_table(&a->backends[i], &b->backends[i]))
			return false;
	return true;
}

bool plan_awaits_newcomers(const struct revision *revision, const struct plan *plan)
{
	for (size_t i = 0; i < revision->count; i++)
		if (revision->members[i].backend->is_new && backend_is_pending(&plan->backends[i]))
			return true;
	return false;
}

/*
 * Backends that come back are seen one by one. Until all are, or have had the time to be, our table
 * differs from the other balancers', and flows that the router moved here would go astray.
 */
const char *plan_announcement(struct service *service, const char *obstacle, uint64_t now)
{
	const struct revision *revision = service->pool->revision;
	size_t count = revision->config->backend_count, sound = 0;
	const char *own = NULL;

	/* Draining backends count: their connections still need the VIP. */
	for (size_t i = 0; i < count; i++)
		sound += backend_is_sound(&revision->members[i].backend->published);
	if (pool_is_cut_off(&service->pool->published))
		own = "no backend has a next hop";
	else if (sound < revision->config->min_healthy)
		own = "too few backends are healthy";
	service->servable_since = own ? 0 : service->servable_since ?: now;
	service->announced = !obstacle && !own &&
			     (service->announced || sound == count ||
			      now >= service->servable_since + hold_ms(revision->config));
	return obstacle ?: own;
}
