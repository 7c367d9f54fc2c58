#include "daemon/announce.h"

#include <stdlib.h>

#include "daemon/interfaces.h"
#include "daemon/standing.h"
#include "util/log.h"

/* Draining backends count: their connections still need the VIP. */
static const char *obstacle(const struct live_service *service, bool *complete)
{
	const uint8_t sound = STANDING_REACHABLE | STANDING_PASSED;
	const struct revision *revision = service->revision;
	size_t healthy = 0;

	for (size_t i = 0; i < revision->config->backend_count; i++)
		healthy += (revision->members[i].backend->standing & sound) == sound;
	*complete = healthy == revision->config->backend_count;
	if (service->cut_off)
		return "no backend has a next hop";
	return healthy < revision->config->min_healthy ? "too few backends are healthy" : NULL;
}

/*
 * Backends that come back are seen one by one. Until all are, or have had the time to be, our table
 * differs from the other balancers', and flows that the router moved here would go astray.
 */
static bool update(struct daemon *daemon, struct live_service *service, const char *reason,
		   uint64_t now)
{
	const struct service_config *config = service->revision->config;
	bool complete, was = service->announced;
	const char *own = obstacle(service, &complete);

	if (daemon->announcing == ANNOUNCING_UNKNOWN)
		was = net_is_announced(daemon->net, daemon->state.running->announce_table,
				       &service->vip.address);
	if (own)
		service->servable_since = 0;
	else if (!service->servable_since)
		service->servable_since = now;
	reason = reason ?: own;
	service->announced =
		!reason &&
		(was || complete || now - service->servable_since >= standing_recovery_ms(config));
	if (service->announced == was)
		return false;
	if (was)
		log_info("service %s: not announced: %s", config->name, reason);
	else
		log_info("service %s: announced", config->name);
	/* Its flows go elsewhere now, so the tables on the way back have none to hand over. */
	if (was && service->all_down)
		service->last_packet = 0;
	return true;
}

/* A VIP stays while any of its services can be served, lest a minor one take the others with it. */
static void set_routes(struct daemon *daemon)
{
	struct address *vips = xcalloc(daemon->state.running->service_count, sizeof(*vips));
	const struct live_service *service;
	struct error err;
	size_t count = 0;

	TAILQ_FOREACH(service, &daemon->services, link)
		if (service->announced)
			vips[count++] = service->vip.address;
	if (net_announce(daemon->net, daemon->state.running->announce_table, vips, count, &err))
		log_error("%s", err.text);
	daemon->announced_table = daemon->state.running->announce_table;
	daemon->announced_count = count;
	free(vips);
}

void announce(struct daemon *daemon, bool thorough)
{
	uint32_t table = daemon->state.running->announce_table;
	bool changed = daemon->announcing == ANNOUNCING_UNKNOWN || table != daemon->announced_table;
	bool serving = daemon->announcing == ANNOUNCING_ATTACHED;
	struct live_service *service;
	uint64_t now = now_ms();
	size_t count = 0;

	if (!table && !changed)
		return;
	if (thorough || changed)
		serving = !daemon->detached && interfaces_serve(daemon);

	const char *reason = !table			  ? "announce is off"
			     : daemon->state.node_drained ? "the node is drained"
			     : !serving ? "the program is not attached to an interface that is up"
					: NULL;

	TAILQ_FOREACH(service, &daemon->services, link) {
		changed |= update(daemon, service, reason, now);
		count += service->announced;
	}
	daemon->announcing = serving ? ANNOUNCING_ATTACHED : ANNOUNCING_DETACHED;
	if (changed || count != daemon->announced_count)
		set_routes(daemon);
}
