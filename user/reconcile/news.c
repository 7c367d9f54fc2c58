#include "reconcile/news.h"

#include "reconcile/observer.h"
#include "util/log.h"

static void log_backend(const char *service, const struct member *member,
			const struct backend_plan *plan)
{
	const struct backend *backend = member->backend;

	if (backend_is_sound(plan) != backend_is_sound(&backend->published)) {
		char *problem = observer_problem(member, plan);

		log_info("service %s: backend %s is %s%s", service, backend->text.s,
			 problem ? "down: " : "up", problem ?: "");
		free(problem);
	} else if (!backend_has_claim(plan) && backend->published.state > BACKEND_SUSPECT) {
		log_info("service %s: backend %s has not come back, so its flows move", service,
			 backend->text.s);
	}
}

static bool is_news(const struct pool *pool, const struct plan *plan, enum pool_condition condition)
{
	return plan->pool.condition == condition && pool->published.condition != condition;
}

void news_log_plan(const struct revision *revision, const struct plan *plan)
{
	const struct service_config *config = revision->config;
	const struct pool *pool = revision->pool;
	bool was_in_outage = false, in_outage = false;

	for (size_t i = 0; i < revision->count; i++) {
		const struct member *member = &revision->members[i];

		was_in_outage |= member->backend->published.state == BACKEND_IN_OUTAGE;
		in_outage |= plan->backends[i].state == BACKEND_IN_OUTAGE;
		if (backend_was_known(member->backend))
			log_backend(config->name, member, &plan->backends[i]);
	}
	if (is_news(pool, plan, POOL_CUT_OFF))
		log_warning(
			"service %s: no backend has a next hop; its table is kept until they are back",
			config->name);
	else if (is_news(pool, plan, POOL_ALL_DOWN))
		log_warning("service %s: every backend fails its check; %s", config->name,
			    config->drop_when_all_down ? "dropping" : "using them all");
	else if (in_outage && !was_in_outage)
		log_warning(
			"service %s: backends are failing together, so they keep their flows for now",
			config->name);
}

void news_log_table(const struct job *job)
{
	const struct revision *revision = job->spec->revision;

	if (job->result.moved)
		log_info(
			"service %s: new table with %zu of %zu backends; %u slots moved, %u are in handover",
			revision->config->name, job->spec->current.count,
			revision->config->backend_count, job->result.moved,
			revision->pool->slots.handovers);
}
