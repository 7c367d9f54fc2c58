#include "model/transition.h"

#include <string.h>

/* What transition_begin() works with. */
struct matching {
	struct model *model;
	struct transition *transition;
	const struct config *running, *staged;
	bool force;
	struct error *err;
	struct service_directory old, next; /* made when first needed, which most changes spare */
	struct list *donors;		    /* for each of the next services */
};

static struct service *find_old(struct matching *matching, struct endpoint vip, uint8_t protocol)
{
	if (!matching->old.services)
		matching->old = service_directory(matching->model->services,
						  matching->model->service_count);
	return service_directory_find(&matching->old, &vip, protocol);
}

static struct service *find_next(struct matching *matching, struct endpoint vip, uint8_t protocol)
{
	if (!matching->next.services)
		matching->next = service_directory(matching->transition->services,
						   matching->transition->service_count);
	return service_directory_find(&matching->next, &vip, protocol);
}

static struct endpoint on_any_port(struct endpoint vip)
{
	return (struct endpoint){ vip.address, 0 };
}

/* The service in force that matches the same packets. `at` walks through them by name. */
static const struct service *find_predecessor(struct matching *matching,
					      const struct service_config *config, size_t *at)
{
	const struct model *model = matching->model;
	const struct service_config *old = NULL;

	while (*at < model->service_count && (old = model->services[*at].config) && old != config &&
	       strcmp(old->name, config->name) < 0)
		++*at;
	if (*at < model->service_count && old &&
	    (old == config || !service_config_compare_vip(old, config)))
		return &model->services[(*at)++];
	return find_old(matching, config->vip, config->protocol);
}

static struct pool *new_pool(struct model *model, const struct service_config *config)
{
	uint32_t id = ids_take(&model->pool_ids, model->sweeps);
	struct pool *pool = id ? xcalloc(1, sizeof(*pool)) : NULL;

	if (pool) {
		*pool = (struct pool){ .id = id, .table_size = config->table_size };
		model->pools[id] = pool;
	}
	return pool;
}

/* A service keeps its pool for as long as it matches the same packets with the same table size. */
static enum transition_result find_pools(struct matching *matching, bool *kept)
{
	struct transition *transition = matching->transition;
	size_t at = 0;

	for (size_t i = 0; i < matching->running->service_count; i++) {
		const struct service_config *config = matching->running->services[i];
		const struct service *old = find_predecessor(matching, config, &at);
		bool keeps = old && old->pool->table_size == config->table_size;
		struct pool *pool = keeps ? old->pool : new_pool(matching->model, config);

		if (!pool) {
			failf(matching->err,
			      "too many services came and went just now; try again in a few seconds");
			return TRANSITION_NO_IDS;
		}
		if (keeps)
			kept[old - matching->model->services] = true;
		transition->predecessors[i] = old;
		transition->services[transition->service_count++] =
			(struct service){ config, config->vip, config->protocol, .pool = pool };
	}
	return TRANSITION_OK;
}

static bool share_a_backend(const struct pool *donor, const struct service_config *heir)
{
	struct member_directory directory = member_directory(donor->revision);
	bool shared = false;

	for (size_t i = 0; !shared && i < heir->backend_count; i++)
		shared = member_directory_find(&directory, &heir->backends[i].address);
	free(directory.members);
	return shared;
}

/* One table has one settled owner for a slot, so it can stand for two only where they agree. */
static void warn_of_merger(struct matching *matching, const struct service *heir,
			   const struct service *donor, const struct pool *base)
{
	const struct pool *pool = donor->pool;

	if (pool->history != POOL_USED || base->history != POOL_USED ||
	    (pool->digest == base->digest && !pool->slots.handovers && !base->slots.handovers))
		return;
	list_add(
		&matching->transition->warnings,
		xasprintf(
			"service %s takes over %s/%s, whose table or handovers may differ from its own; where they do, open connections move",
			heir->config->name, endpoint_text(&donor->vip).s,
			protocol_name(donor->protocol)));
}

/* Some of the packets that now match `donor` will match `heir`. */
static enum transition_result add_donor(struct matching *matching, const struct service *heir,
					const struct service *donor)
{
	size_t at = heir - matching->transition->services;
	struct list *donors = &matching->donors[at];
	struct pool *pool = donor->pool, *first = donors->count ? donors->items[0] : NULL;

	if (!share_a_backend(pool, heir->config))
		return TRANSITION_OK;
	if (heir->pool->revision || first)
		warn_of_merger(matching, heir, donor,
			       first && heir->pool->history != POOL_USED ? first : heir->pool);
	if (pool->table_size != heir->config->table_size ||
	    pool->traits.hash_source != heir->config->hash_source) {
		if (matching->force || pool->history != POOL_USED ||
		    matching->transition->predecessors[at])
			return TRANSITION_OK;
		failf(matching->err,
		      "service %s takes over connections from %s/%s with another table-size or hash, which reshuffles them; give it the same, or use --force",
		      heir->config->name, endpoint_text(&donor->vip).s,
		      protocol_name(donor->protocol));
		return TRANSITION_NEEDS_FORCE;
	}
	list_add(donors, pool);
	/* The first one's table is the base, so that should be one with flows. */
	if (first && first->history != POOL_USED) {
		donors->items[0] = pool;
		donors->items[donors->count - 1] = first;
	}
	if (!pool->is_donor)
		list_add(&matching->transition->donors, pool);
	pool->is_donor = true;
	return TRANSITION_OK;
}

/* A port passes between its own service and the one on `any` when the former comes or goes. */
static enum transition_result find_donors(struct matching *matching, const bool *kept)
{
	const struct transition *transition = matching->transition;
	enum transition_result result = TRANSITION_OK;

	for (size_t i = 0; !result && i < transition->service_count; i++) {
		const struct service *heir = &transition->services[i], *donor;

		if (!transition->predecessors[i] &&
		    (donor = find_old(matching, on_any_port(heir->vip), heir->protocol)))
			result = add_donor(matching, heir, donor);
	}
	for (size_t i = 0; !result && i < matching->model->service_count; i++) {
		const struct service *donor = &matching->model->services[i], *heir;

		if (!kept[i] && !find_next(matching, donor->vip, donor->protocol) &&
		    (heir = find_next(matching, on_any_port(donor->vip), donor->protocol)))
			result = add_donor(matching, heir, donor);
	}
	return result;
}

/* Most changes leave most backends in their places, which spares making the directory. */
static const struct member *find_earlier(const struct revision *old, size_t place,
					 struct member_directory *directory,
					 const struct address *address)
{
	if (old && place < old->count &&
	    !address_compare(&old->members[place].backend->address, address))
		return &old->members[place];
	if (!directory->members)
		*directory = member_directory(old);
	return member_directory_find(directory, address);
}

static struct member *add_member(struct model *model, struct revision *revision,
				 struct member_directory *old, const struct address *address)
{
	const struct member *earlier =
		find_earlier(revision->pool->revision, revision->count, old, address);

	if (earlier)
		return revision_add(revision, earlier->backend);

	uint16_t id = ids_take(&model->backend_ids, model->sweeps);

	return id ? revision_add(revision, backend_new(id, address)) : NULL;
}

/* Returns false if the ids ran out. */
static bool add_members(struct model *model, struct revision *revision)
{
	struct member_directory old = {}, own = {};
	const struct service_config *config = revision->config, *staged = revision->staged;
	bool enough = true;

	for (size_t i = 0; enough && i < config->backend_count; i++) {
		struct member *member =
			add_member(model, revision, &old, &config->backends[i].address);

		if ((enough = member))
			member->config = &config->backends[i];
	}
	if (staged)
		own = member_directory(revision);
	for (size_t i = 0; enough && staged && i < staged->backend_count; i++) {
		const struct address *address = &staged->backends[i].address;
		struct member *member = (struct member *)member_directory_find(&own, address)
						?: add_member(model, revision, &old, address);

		if ((enough = member))
			member->staged = &staged->backends[i];
	}
	free(old.members);
	free(own.members);
	return enough;
}

/* Calls `visit` for each backend of the revision's donors that the revision has too. */
static void for_each_twin(struct model *model, const struct revision *revision,
			  void (*visit)(struct model *model, const struct revision *revision,
					struct backend *own, const struct backend *donors))
{
	struct member_directory own = member_directory(revision->donors.count ? revision : NULL);

	for (size_t i = 0; i < revision->donors.count; i++) {
		const struct revision *donor = ((struct pool *)revision->donors.items[i])->revision;

		for (size_t j = 0; j < donor->count; j++) {
			const struct backend *backend = donor->members[j].backend;
			const struct member *twin = member_directory_find(&own, &backend->address);

			if (twin)
				visit(model, revision, twin->backend, backend);
		}
	}
	free(own.members);
}

/* A new backend starts as its twin in the donor is, so that it need not prove itself first. */
static void inherit_state(struct model *model, const struct revision *revision, struct backend *own,
			  const struct backend *donors)
{
	(void)model, (void)revision;
	if (own->references == 1 && !backend_has_claim(&own->plan) &&
	    backend_has_claim(&donors->plan))
		own->plan = donors->plan;
}

static void inherit_flows(struct model *model, const struct revision *revision, struct backend *own,
			  const struct backend *donors)
{
	model_lend(model, donors->id, revision->config->idle_timeout_ms);
	if (backend_has_claim(&own->plan))
		return;
	own->plan.state = donors->plan.state;
	own->plan.since = donors->plan.since;
}

static struct revision *propose(struct transition *transition, struct pool *pool,
				struct service_config *config, struct service_config *staged)
{
	struct revision *revision = revision_allocate(
		pool, config->backend_count + (staged ? staged->backend_count : 0));

	revision->config = service_config_hold(config);
	revision->staged = staged ? service_config_hold(staged) : NULL;
	list_add(&transition->revisions, revision);
	return pool->proposed = revision;
}

/* Only second chance can make use of the coming owners. */
static struct service_config *staged_for(const struct config *staged_config,
					 const struct service_config *config)
{
	struct service_config *staged = staged_config && config->second_chance
						? config_find_service(staged_config, config->name)
						: NULL;

	if (!staged || staged == config || service_config_compare_vip(staged, config) ||
	    staged->table_size != config->table_size)
		return NULL;
	return staged;
}

/* Configs share the services that did not change, so those are known by their pointers. */
static enum transition_result revise(struct matching *matching, size_t at)
{
	struct service_config *config = matching->running->services[at];
	struct service_config *staged = staged_for(matching->staged, config);
	struct pool *pool = matching->transition->services[at].pool;
	struct list *donors = &matching->donors[at];

	if (pool->revision && pool->revision->config == config &&
	    pool->revision->staged == staged && !donors->count)
		return TRANSITION_OK;

	struct revision *revision = propose(matching->transition, pool, config, staged);

	revision->donors = *donors;
	*donors = (struct list){};
	if (!add_members(matching->model, revision)) {
		failf(matching->err,
		      "service %s: old and new backends together would be more than %d; remove some first, and add the others a few seconds later",
		      config->name, BACKEND_ID_LIMIT - 1);
		return TRANSITION_NO_IDS;
	}
	for_each_twin(matching->model, revision, inherit_state);
	if (!pool->revision && revision->donors.count)
		pool->plan = ((struct pool *)revision->donors.items[0])->plan;
	return TRANSITION_OK;
}

/* A service that takes over another's flows also takes over its route, with no gap. */
static void follow_first_donors(struct matching *matching)
{
	const struct model *model = matching->model;
	struct transition *transition = matching->transition;

	for (size_t i = 0; transition->donors.count && i < transition->service_count; i++) {
		const struct list *donors = &matching->donors[i];

		for (size_t j = 0; donors->count && !transition->predecessors[i]; j++)
			if (model->services[j].pool == donors->items[0])
				transition->predecessors[i] = &model->services[j];
	}
}

enum transition_result transition_begin(struct model *model, struct transition *transition,
					const struct config *running, const struct config *staged,
					bool force, struct error *err)
{
	size_t count = running->service_count;
	struct matching matching = { model,
				     transition,
				     running,
				     staged,
				     force,
				     err,
				     .donors = xcalloc(count, sizeof(struct list)) };
	bool *kept = xcalloc(model->service_count, sizeof(*kept));

	*transition = (struct transition){
		.services = xcalloc(count, sizeof(*transition->services)),
		.predecessors = xcalloc(count, sizeof(*transition->predecessors)),
	};

	enum transition_result result = find_pools(&matching, kept) ?: find_donors(&matching, kept);

	follow_first_donors(&matching);
	for (size_t i = 0; i < count; i++) {
		result = result ?: revise(&matching, i);
		list_clear(&matching.donors[i]);
	}
	for (size_t i = 0; i < model->service_count; i++)
		if (!kept[i])
			list_add(&transition->dropped, model->services[i].pool);
	free(matching.old.services);
	free(matching.next.services);
	free(matching.donors);
	free(kept);
	return result;
}

void transition_import(struct model *model, struct transition *transition, struct pool *pool,
		       struct slot *slots, size_t count)
{
	struct revision *revision =
		propose(transition, pool, pool->revision->config, pool->revision->staged);

	add_members(model, revision);
	revision->imported = slots;
	revision->import_count = count;
}

static void mark_used(struct pool *pool)
{
	pool->history = POOL_USED;
	pool->last_packet = UNDATED;
}

static void pass_history_on(const struct transition *transition)
{
	for (size_t i = 0; i < transition->revisions.count; i++) {
		const struct revision *revision = transition->revisions.items[i];

		for (size_t j = 0; j < revision->donors.count; j++)
			if (((struct pool *)revision->donors.items[j])->history == POOL_USED)
				mark_used(revision->pool);
	}
}

/* A donor must serve the flows that it gives away until then, unless it takes some over too. */
static bool waits_for_switch(const struct revision *revision)
{
	return revision->pool->is_donor && !revision->donors.count;
}

void transition_decide(struct model *model, struct transition *transition)
{
	model->lending = transition->donors.count;
	for (size_t i = 0; i < transition->revisions.count; i++) {
		struct revision *revision = transition->revisions.items[i];

		if (!waits_for_switch(revision))
			revision->pool->wanted = revision;
		/* Imported flows are alive, if not here. */
		if (revision->imported)
			mark_used(revision->pool);
		for_each_twin(model, revision, inherit_flows);
	}
}

static bool are_published(const struct transition *transition, bool donors_too)
{
	for (size_t i = 0; i < transition->revisions.count; i++) {
		const struct revision *revision = transition->revisions.items[i];

		if (revision->pool->proposed && (donors_too || !waits_for_switch(revision)))
			return false;
	}
	return true;
}

bool transition_can_switch(const struct transition *transition)
{
	return are_published(transition, false);
}

void transition_switch(struct model *model, struct transition *transition)
{
	for (size_t i = 0; i < transition->service_count; i++) {
		const struct service *old = transition->predecessors[i];
		struct service *service = &transition->services[i];

		service->pool->wanted = service->pool->proposed ?: service->pool->revision;
		if (!old)
			continue;
		service->local = old->local;
		service->announced = old->announced;
		service->servable_since = old->servable_since;
	}
	free(model->services);
	model->services = transition->services;
	model->service_count = transition->service_count;
	transition->switched = true;
	for (size_t i = 0; i < transition->dropped.count; i++)
		((struct pool *)transition->dropped.items[i])->wanted = NULL;
	pass_history_on(transition);
	for (size_t i = 0; model->lending && i < model->loan_count; i++)
		model->loans[i].sweeps = model->sweeps;
	model->lending = false;
}

void transition_release_donors(struct transition *transition)
{
	pass_history_on(transition);
	for (size_t i = 0; i < transition->revisions.count; i++)
		list_clear(&((struct revision *)transition->revisions.items[i])->donors);
	for (size_t i = 0; i < transition->donors.count; i++)
		((struct pool *)transition->donors.items[i])->is_donor = false;
	list_clear(&transition->donors);
}

bool transition_is_done(const struct transition *transition)
{
	return are_published(transition, true);
}

static void drop_pool(struct model *model, struct pool *pool)
{
	model->pools[pool->id] = NULL;
	if (pool->revision) {
		list_add(&model->spent, pool->revision);
		model_unlist(model, pool->id);
	} else {
		model_free_pool_id(model, pool->id);
	}
	free(pool);
}

/* Whether the service's pool was made for a transition that has not switched. */
static bool has_new_pool(const struct transition *transition, size_t at)
{
	const struct service *old = transition->predecessors[at];

	return !old || old->pool != transition->services[at].pool;
}

void transition_end(struct model *model, struct transition *transition)
{
	for (size_t i = 0; i < transition->revisions.count; i++) {
		struct revision *revision = transition->revisions.items[i];
		struct pool *pool = revision->pool;

		list_clear(&revision->donors);
		if (pool->proposed)
			list_add(&model->spent, revision);
		pool->proposed = NULL;
		pool->wanted = pool->revision;
	}
	for (size_t i = 0; i < transition->donors.count; i++)
		((struct pool *)transition->donors.items[i])->is_donor = false;
	for (size_t i = 0; transition->switched && i < transition->dropped.count; i++)
		drop_pool(model, transition->dropped.items[i]);
	for (size_t i = 0; !transition->switched && i < transition->service_count; i++)
		if (has_new_pool(transition, i))
			drop_pool(model, transition->services[i].pool);
	if (!transition->switched)
		free(transition->services);
	for (size_t i = 0; i < transition->warnings.count; i++)
		free(transition->warnings.items[i]);
	free(transition->predecessors);
	list_clear(&transition->revisions);
	list_clear(&transition->dropped);
	list_clear(&transition->donors);
	list_clear(&transition->warnings);
	*transition = (struct transition){};
}
