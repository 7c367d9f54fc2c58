#include "model/table_spec.h"

#include <string.h>

struct candidate {
	struct shunt_node node;
	const struct backend_config *config;
	struct backend *backend;
};

static int by_config_order(const void *left, const void *right)
{
	const struct candidate *a = left, *b = right;

	return (a->config > b->config) - (a->config < b->config);
}

static int by_name(const void *left, const void *right)
{
	return strcmp(((const struct candidate *)left)->node.name,
		      ((const struct candidate *)right)->node.name);
}

static struct lineup line_up(const struct revision *revision, const struct plan *plan, bool staged)
{
	const struct service_config *config = staged ? revision->staged : revision->config;
	struct candidate *candidates = xcalloc(revision->count, sizeof(*candidates));
	struct lineup lineup = { .options = { .algorithm = config->algorithm,
					      .size = config->table_size } };
	bool ordered = config->algorithm == SHUNT_JUMP || config->algorithm == SHUNT_MODULO ||
		       config->algorithm == SHUNT_SLOTS;

	for (size_t i = 0; i < revision->count; i++) {
		const struct member *member = &revision->members[i];
		const struct backend_config *listed = staged ? member->staged : member->config;

		if (staged ? plan->backends[i].coming : plan->backends[i].in_table)
			candidates[lineup.count++] =
				(struct candidate){ { listed->name ?: member->backend->text.s,
						      listed->weight },
						    listed,
						    member->backend };
	}
	/* Where order plays no part, pools that list one set differently get equal lineups. */
	qsort(candidates, lineup.count, sizeof(*candidates), ordered ? by_config_order : by_name);
	lineup.nodes = xcalloc(lineup.count, sizeof(*lineup.nodes));
	lineup.backends = xcalloc(lineup.count, sizeof(*lineup.backends));
	for (size_t i = 0; i < lineup.count; i++) {
		lineup.nodes[i] = candidates[i].node;
		lineup.backends[i] = candidates[i].backend;
	}
	free(candidates);
	return lineup;
}

/*
 * UDP with no `fail-grace`: as backends fail one by one, all flows gather on the last. When that
 * fails too and all are used again, its claim would keep the flows, old and new, from spreading.
 */
static bool gives_up_claims(const struct revision *revision, const struct plan *plan)
{
	if (!is_udp_without_grace(revision->config) || plan->pool.condition != POOL_ALL_DOWN ||
	    revision->pool->published.condition != POOL_SERVING)
		return false;
	for (size_t i = 0; i < revision->count; i++) {
		const struct backend *backend = revision->members[i].backend;

		if (plan->backends[i].in_table && !backend->is_new &&
		    !backend_has_claim(&backend->published))
			return true;
	}
	return false;
}

static void list_members(struct table_spec *spec, const struct pool *base)
{
	const struct revision *revision = spec->revision;
	struct member_directory of_base =
		member_directory(base && base != revision->pool ? base->revision : NULL);
	bool only_sound = gives_up_claims(revision, spec->plan);

	spec->member_count = revision->count;
	spec->members = xcalloc(revision->count, sizeof(*spec->members));
	for (size_t i = 0; i < revision->count; i++) {
		const struct backend *backend = revision->members[i].backend;
		const struct backend_plan *planned = &spec->plan->backends[i];
		const struct member *twin =
			of_base.count ? member_directory_find(&of_base, &backend->address) : NULL;
		bool claim = only_sound ? backend_is_sound(planned) : backend_has_claim(planned);

		spec->members[i] =
			(struct spec_member){ backend->id, twin ? twin->backend->id : 0,
					      claim ? LIVENESS_CLAIM : LIVENESS_NO_CLAIM };
	}
	free(of_base.members);
}

/* A pool that has flows of its own must go on from its own table. */
static const struct pool *base_of(const struct revision *revision)
{
	const struct pool *pool = revision->pool;

	if (revision != pool->revision && revision->donors.count &&
	    (!pool->revision ||
	     (pool->history != POOL_USED &&
	      ((const struct pool *)revision->donors.items[0])->history == POOL_USED)))
		return revision->donors.items[0];
	return pool->revision ? pool : NULL;
}

/* The cases in which a flow on any slot may have an entry, or need one before it can be moved. */
static bool involves_every_slot(const struct revision *revision)
{
	const struct pool *pool = revision->pool;
	bool tracked = revision->config->max_load_permille;

	if (revision == pool->revision)
		return false;
	if (revision->donors.count || (pool->traits.tracked && !tracked))
		return true;
	/* With max-load, a UDP flow that has no entry would be taken for a new one. */
	return pool->revision && !pool->traits.tracked && tracked &&
	       revision->config->protocol == IPPROTO_UDP;
}

struct table_spec *table_spec_new(struct revision *revision, struct plan *plan)
{
	const struct service_config *config = revision->config;
	const struct pool *pool = revision->pool, *base = base_of(revision);
	struct table_spec *spec = xcalloc(1, sizeof(*spec));

	*spec = (struct table_spec){
		.revision = revision,
		.plan = plan,
		.generation = pool->generation,
		.pool = pool->id,
		.size = pool->table_size,
		.base = base ? base->id : 0,
		.current = line_up(revision, plan, false),
		.has_coming = revision->staged,
		.rules = {
			.hand_over = config->handover,
			.udp = config->protocol == IPPROTO_UDP,
			.second_chance = config->second_chance,
			/* Tables built during start-up carried no traffic, so forget their owners. */
			.remember = base && base->history != POOL_STARTING,
			.every_slot = involves_every_slot(revision),
			.imported = revision->imported,
			.import_count = revision->import_count,
		},
	};
	if (spec->has_coming)
		spec->coming = line_up(revision, plan, true);
	list_members(spec, base);
	return spec;
}

void table_spec_free(struct table_spec *spec)
{
	free(spec->current.nodes);
	free(spec->current.backends);
	free(spec->coming.nodes);
	free(spec->coming.backends);
	free(spec->members);
	free(spec->plan);
	free(spec);
}

bool table_spec_holds(const struct table_spec *spec, const struct plan *plan)
{
	/* A donor's table may have changed too, so one that goes on from it is made at the end. */
	return !spec->revision->donors.count &&
	       spec->generation == spec->revision->pool->generation &&
	       plans_share_table(spec->revision, spec->plan, plan);
}

/* Puts a donor's table into our ids. A backend that we lack becomes 0. */
static void translate(const struct table_spec *spec, struct table *base)
{
	uint16_t *ids = xcalloc(BACKEND_ID_LIMIT, sizeof(*ids));

	for (size_t i = 0; i < spec->member_count; i++)
		ids[spec->members[i].id_in_base] = spec->members[i].id;
	ids[0] = 0;
	for (uint32_t number = 0; base->owners && number < base->size; number++)
		base->owners[number] = ids[base->owners[number]];
	for (size_t i = 0; i < base->slot_count; i++)
		slot_renumber(&base->slots[i], ids);
	free(ids);
}

struct handover_result table_derive(const struct table_spec *spec, struct table *base,
				    const uint16_t *coming, struct table *next)
{
	struct handover_rules rules = spec->rules;
	uint8_t *liveness = xcalloc(BACKEND_ID_LIMIT, sizeof(*liveness));

	for (size_t i = 0; i < spec->member_count; i++)
		liveness[spec->members[i].id] = spec->members[i].liveness;
	rules.liveness = liveness;
	if (spec->base && spec->base != spec->pool)
		translate(spec, base);

	struct handover_result result = handover_derive(base, coming, &rules, next);

	free(liveness);
	table_clear(base);
	return result;
}

void pool_publish_plan(const struct revision *revision, const struct plan *plan)
{
	struct pool *pool = revision->pool;
	bool pending = false;

	pool->published = plan->pool;
	for (size_t i = 0; i < revision->count; i++) {
		revision->members[i].backend->published = plan->backends[i];
		revision->members[i].backend->is_new = false;
		pending |= backend_is_pending(&plan->backends[i]);
	}
	if (pool->history == POOL_STARTING && !pending)
		pool->history = POOL_UNUSED;
}

void pool_publish_table(struct model *model, const struct table_spec *spec,
			const struct handover_result *result)
{
	struct revision *revision = spec->revision;
	struct pool *pool = revision->pool;

	pool_publish_plan(revision, spec->plan);
	pool->slots = result->slots;
	pool->rebuilds += result->moved > 0;
	pool->generation++;
	if (revision == pool->revision)
		return;
	if (pool->revision)
		list_add(&model->spent, pool->revision);
	pool->revision = revision;
	pool->proposed = NULL;
	pool->traits = traits_of(revision->config);
	free(revision->imported);
	revision->imported = NULL;
	revision->import_count = 0;
}
