#include "reconcile/observer.h"

/* A backend keeps its verdict when its check changes, and when the daemon does. */
void observer_watch(const struct observer *observer, struct revision *revision)
{
	static const enum health_state states[] = { [VERDICT_PENDING] = HEALTH_PENDING,
						    [VERDICT_PASSED] = HEALTH_UP,
						    [VERDICT_FAILED] = HEALTH_DOWN };

	for (struct member *member = revision->members;
	     member < revision->members + revision->count; member++) {
		struct backend *backend = member->backend;

		if (!backend->hop)
			backend->hop = net_watch(observer->net, &backend->address);
		if (revision->config->health.type)
			member->check =
				health_watch(observer->health, revision->config, &backend->address,
					     backend->id, states[backend->plan.verdict]);
	}
}

void observer_unwatch(const struct observer *observer, const struct revision *revision)
{
	for (size_t i = 0; i < revision->count; i++) {
		const struct member *member = &revision->members[i];

		if (member->check)
			health_unwatch(observer->health, member->check);
		if (member->backend->references == 1 && member->backend->hop)
			net_unwatch(observer->net, member->backend->hop);
	}
}

static enum reach reach_of(const struct revision *revision, const struct next_hop *hop)
{
	if (!hop || hop->state == NEXT_HOP_LOCAL)
		return REACH_YES;
	if (hop->state == NEXT_HOP_READY)
		return hop->on_link || revision->config->forward != FORWARD_L2 ? REACH_YES
									       : REACH_NO;
	return hop->state == NEXT_HOP_NONE ? REACH_NO : REACH_PENDING;
}

static enum verdict verdict_of(const struct revision *revision, const struct member *member)
{
	if (!revision->config->health.type)
		return VERDICT_PASSED;
	if (!member->check)
		return member->backend->plan.verdict == VERDICT_FAILED ? VERDICT_FAILED
								       : VERDICT_PASSED;
	if (member->check->state == HEALTH_PENDING)
		return VERDICT_PENDING;
	return member->check->state == HEALTH_UP ? VERDICT_PASSED : VERDICT_FAILED;
}

static struct observation observe(const struct revision *revision, const struct member *member)
{
	const struct next_hop *hop = member->backend->hop;
	struct observation seen = { reach_of(revision, hop),
				    verdict_of(revision, member),
				    { .answered_at = UINT64_MAX },
				    { .answered_at = UINT64_MAX } };

	if (member->check)
		seen.check =
			(struct evidence){ member->check->passed_at, member->check->missed_at };
	if (hop)
		seen.neighbour = (struct evidence){ net_answered_at(hop), net_missed_at(hop) };
	return seen;
}

struct plan *observer_plan(const struct observer *observer, const struct model *model,
			   const struct revision *revision, uint64_t now)
{
	struct observation *seen = xreallocarray(NULL, revision->count, sizeof(*seen));
	const struct observed observed = { seen, interfaces_link_lost_at(observer->interfaces),
					   model->watching_since };

	for (size_t i = 0; i < revision->count; i++)
		seen[i] = observe(revision, &revision->members[i]);

	struct plan *next = plan(revision, &observed, now);

	free(seen);
	return next;
}

void observer_ask(const struct observer *observer, const struct revision *revision,
		  const struct plan *plan)
{
	for (size_t i = 0; i < revision->count; i++) {
		const struct member *member = &revision->members[i];

		if (plan->backends[i].state != BACKEND_UP)
			continue;
		if (plan->ask_checks_since && member->check)
			health_ask(observer->health, member->check, plan->ask_checks_since);
		if (plan->ask_neighbours_since)
			net_ask(observer->net, member->backend->hop, plan->ask_neighbours_since);
	}
}

char *observer_problem(const struct member *member, const struct backend_plan *plan)
{
	const struct next_hop *hop = member->backend->hop;

	if (plan->reach != REACH_YES && hop->state == NEXT_HOP_READY && !hop->on_link)
		return xstrdup(
			"no next hop: it is behind a router, which forward: l2 cannot cross; use a tunnel");
	if (plan->reach != REACH_YES)
		return xasprintf("no next hop: %s", hop->problem ?: "not known yet");
	if (plan->verdict == VERDICT_FAILED)
		return xasprintf("health check: %s", member->check && member->check->detail[0]
							     ? member->check->detail
							     : "failed");
	return plan->verdict == VERDICT_PASSED ? NULL : xstrdup("health check: no answer yet");
}
