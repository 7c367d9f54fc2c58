#include "reconcile/announce.h"

#include "model/plan.h"
#include "util/log.h"

/* Returns whether the service's route is to come or go. */
static bool update(struct service *service, const char *obstacle, uint64_t now)
{
	bool was = service->announced;
	const char *reason = plan_announcement(service, obstacle, now);

	if (was && !service->announced)
		log_info("service %s: not announced: %s", service->config->name, reason);
	else if (!was && service->announced)
		log_info("service %s: announced", service->config->name);
	return service->announced != was;
}

/* A VIP stays while any of its services can be served, so a minor one cannot take it away. */
static void set_routes(struct net *net, const struct model *model, uint32_t table)
{
	struct address *vips = xcalloc(model->service_count, sizeof(*vips));
	struct error err;
	size_t count = 0;

	for (size_t i = 0; i < model->service_count; i++)
		if (model->services[i].announced)
			vips[count++] = model->services[i].vip.address;
	if (net_announce(net, table, vips, count, &err))
		log_error("%s", err.text);
	free(vips);
}

static const char *find_obstacle(const struct state *state, const struct interfaces *interfaces)
{
	if (!state->running->announce_table)
		return "announce is off";
	if (state->node_drained)
		return "the node is drained";
	return interfaces_serve(interfaces)
		       ? NULL
		       : "the program is not attached to an interface that is up";
}

void announce(struct announcer *announcer, struct model *model, const struct state *state,
	      const struct interfaces *interfaces)
{
	uint32_t table = state->running->announce_table;
	bool changed = !announcer->has_run || table != announcer->table;
	uint64_t now = now_ms();
	size_t count = 0;

	if (!table && !changed)
		return;

	const char *obstacle = find_obstacle(state, interfaces);

	for (struct service *service = model->services;
	     service < model->services + model->service_count; service++) {
		if (!announcer->has_run)
			service->announced =
				net_is_announced(interfaces->net, table, &service->vip.address);
		/* At start-up, a donor's table is published a moment after the others. */
		if (service->pool->revision->config)
			changed |= update(service, obstacle, now);
		count += service->announced;
	}
	if (changed || count != announcer->count || announcer->is_stale)
		set_routes(interfaces->net, model, table);
	*announcer = (struct announcer){ .has_run = true, .table = table, .count = count };
}
