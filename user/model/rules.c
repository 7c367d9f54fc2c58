#include "model/rules.h"

struct service_rule *service_rules(const struct model *model)
{
	struct service_rule *rules = xcalloc(model->service_count, sizeof(*rules));

	for (size_t i = 0; i < model->service_count; i++) {
		const struct service *service = &model->services[i];
		const struct pool *pool = service->pool;

		rules[i] =
			(struct service_rule){ service->vip, service->protocol, service->local,
					       pool->traits, pool->id,		pool->table_size };
	}
	return rules;
}

struct backend_rule *backend_rules(const struct revision *revision, const struct plan *plan)
{
	const struct service_config *config = revision->config;
	struct backend_rule *rules = xcalloc(revision->count, sizeof(*rules));
	uint64_t total_weight = 0;

	for (size_t i = 0; i < revision->count; i++)
		if (plan->backends[i].in_table)
			total_weight += revision->members[i].config->weight;
	for (size_t i = 0; i < revision->count; i++) {
		const struct member *member = &revision->members[i];
		struct backend_rule *rule = &rules[i];

		*rule = (struct backend_rule){
			.id = member->backend->id,
			.address = member->backend->address,
			.pool = revision->pool->id,
			.pool_used = revision->pool->history == POOL_USED,
			.plan = plan->backends[i],
			.forward = config->forward,
			.gue_port = config->gue_port,
			.weight = member->config ? member->config->weight : 0,
			.draining = member->config && member->config->drain,
			.staged_only = !member->config,
			.tracked = config->max_load_permille || revision->pool->traits.tracked,
			.heir = revision->donors.count,
		};
		if (rule->plan.in_table && config->max_load_permille) {
			rule->share = (uint64_t)config->max_load_permille * rule->weight;
			rule->share_of = 1000 * total_weight;
		}
	}
	return rules;
}

static void adopt_services(struct model *model, const struct found *found)
{
	uint32_t *sizes = xcalloc(POOL_ID_LIMIT, sizeof(*sizes));

	for (size_t i = 0; i < found->backend_count; i++)
		sizes[found->backends[i].rule.pool]++;
	model->services = xcalloc(found->service_count, sizeof(*model->services));
	for (size_t i = 0; i < found->service_count; i++) {
		const struct service_rule *rule = &found->services[i];
		struct pool *pool = model->pools[rule->pool] = xcalloc(1, sizeof(*pool));

		*pool = (struct pool){ .id = rule->pool,
				       .table_size = rule->table_size,
				       .traits = rule->traits };
		pool->revision = pool->wanted = revision_allocate(pool, sizes[pool->id]);
		model->services[model->service_count++] =
			(struct service){ NULL, rule->vip, rule->protocol, pool,
					  .local = rule->local };
	}
	free(sizes);
}

static void adopt_backend(struct model *model, struct found_backend *found)
{
	const struct backend_rule *rule = &found->rule;
	struct pool *pool = model->pools[rule->pool];

	found->ended |= !pool;
	if (found->loan_timeout_ms)
		model_lend(model, rule->id, found->loan_timeout_ms);
	if (found->ended) {
		model_free_backend_id(model, rule->id);
		return;
	}

	struct backend *backend = backend_new(rule->id, &rule->address);

	backend->plan = backend->published = rule->plan;
	revision_add(pool->revision, backend);
	if (rule->pool_used)
		pool->history = POOL_USED;
}

/* The kernel does not keep a pool's condition, but its backends show the part that matters. */
static enum pool_condition guess_condition(const struct revision *revision)
{
	bool reachable = false, claims = false, up = false;

	for (size_t i = 0; i < revision->count; i++) {
		const struct backend_plan *backend = &revision->members[i].backend->plan;

		reachable |= backend->reach == REACH_YES;
		claims |= backend_has_claim(backend);
		up |= backend->state == BACKEND_UP;
	}
	return !reachable && claims ? POOL_CUT_OFF : up ? POOL_SERVING : POOL_EMPTY;
}

static void adopt_backends(struct model *model, struct found *found)
{
	size_t at = 0;

	for (uint32_t id = 1; id < BACKEND_ID_LIMIT; id++)
		if (at < found->backend_count && found->backends[at].rule.id == id)
			at++;
		else
			ids_give(&model->backend_ids, id, 0);
	for (size_t i = 0; i < found->backend_count; i++)
		adopt_backend(model, &found->backends[i]);
}

/* An id that entries on loan still name is used last, or they would seem to be the new pool's. */
static void free_other_pool_ids(struct model *model, const struct found *found)
{
	bool *has_table = xcalloc(POOL_ID_LIMIT, sizeof(bool)),
	     *named = xcalloc(POOL_ID_LIMIT, sizeof(bool));

	for (size_t i = 0; i < found->table_count; i++)
		has_table[found->tables[i]] = true;
	for (size_t i = 0; i < found->backend_count; i++)
		named[found->backends[i].rule.pool] = true;
	for (int last = 0; last < 2; last++) {
		for (uint32_t id = 1; id < POOL_ID_LIMIT; id++) {
			if (model->pools[id] || named[id] != last)
				continue;
			if (has_table[id])
				model_unlist(model, id);
			else
				ids_give(&model->pool_ids, id, 0);
		}
	}
	free(has_table);
	free(named);
}

void model_adopt(struct model *model, struct found *found, uint64_t now)
{
	adopt_services(model, found);
	adopt_backends(model, found);
	free_other_pool_ids(model, found);
	for (size_t i = 0; i < model->service_count; i++) {
		struct pool *pool = model->services[i].pool;

		pool->plan = (struct pool_plan){ guess_condition(pool->revision), .since = now };
	}
}

void found_clear(struct found *found)
{
	free(found->services);
	free(found->backends);
	free(found->tables);
	*found = (struct found){};
}
