/* The watched addresses: from each one's route and neighbours to its next hop. */
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "net/internal.h"
#include "util/base.h"

struct watch {
	struct address address;
	unsigned int users;
	struct route route;
	struct next_hop hop;
	int routed_ifindex;	     /* the device that `hop` was made from, above any VLANs */
	struct neighbour *neighbour; /* the one that `hop` uses or waits for, or NULL */
	struct job job;
};

static struct watch *watch_of(const struct next_hop *hop)
{
	return (struct watch *)((char *)hop - offsetof(struct watch, hop));
}

int watches_compare(const void *a, const void *b)
{
	return address_compare(a, b);
}

/* Weighted rendezvous hashing: a path that comes or goes moves only its own addresses. */
static double score(const struct watch *watch, const struct path *path)
{
	uint64_t seed = XXH64(&path->gateway, sizeof(path->gateway), path->ifindex);
	uint64_t hash = XXH64(&watch->address, sizeof(watch->address), seed);

	return path->weight / -log(((hash >> 12) + 0.5) / 0x1p52);
}

static struct path *best_path(struct watch *watch)
{
	struct path *best = NULL;

	for (size_t i = 0; i < watch->route.path_count; i++) {
		struct path *path = &watch->route.paths[i];

		if (!path->problem && path->neighbour->known &&
		    (!best || score(watch, path) > score(watch, best)))
			best = path;
	}
	return best;
}

static bool is_narrow(const struct address *address)
{
	struct in6_addr v6;

	memcpy(&v6, address->bytes, sizeof(v6));
	return address->family == AF_INET6 &&
	       (IN6_IS_ADDR_LINKLOCAL(&v6) || IN6_IS_ADDR_LOOPBACK(&v6));
}

static const char *find_source(struct net *net, const struct watch *watch, struct path *path)
{
	const struct route *route = &watch->route;

	if (!path->source.family)
		path->source = route->source;
	if (!path->source.family)
		path->source = route_source(&net->requests, &watch->address,
					    route->path_count > 1 ? path->ifindex : 0);
	/* The kernel falls back on a narrow one while the real address is missing or tentative. */
	if (!path->source.family || (is_narrow(&path->source) && !is_narrow(&watch->address)))
		return "this host has no source address for it";
	return NULL;
}

static bool take_live_path(struct net *net, struct watch *watch, struct next_hop *hop)
{
	struct path *path;

	while ((path = best_path(watch))) {
		struct next_hop way = { .state = NEXT_HOP_READY, .on_link = !path->gateway.family };

		path->problem =
			links_describe(net, path->ifindex, &way) ?: find_source(net, watch, path);
		if (path->problem)
			continue;
		memcpy(way.mac, path->neighbour->mac, sizeof(way.mac));
		way.mtu = MIN(way.mtu, watch->route.mtu ?: UINT32_MAX);
		way.source = path->source;
		watch->routed_ifindex = path->ifindex;
		watch->neighbour = path->neighbour;
		*hop = way;
		return true;
	}
	return false;
}

static struct next_hop decide(struct net *net, struct watch *watch)
{
	struct next_hop hop = { .state = NEXT_HOP_NONE, .problem = watch->route.problem };

	watch->neighbour = NULL;
	if (watch->route.local)
		return (struct next_hop){ .state = NEXT_HOP_LOCAL, .source = watch->address };
	if (take_live_path(net, watch, &hop))
		return hop;
	for (size_t i = 0; i < watch->route.path_count; i++) {
		const struct path *path = &watch->route.paths[i];

		hop.problem = path->problem ?: path->neighbour->problem;
		hop.on_link = !path->gateway.family;
		watch->neighbour = path->neighbour;
		if (hop.problem)
			continue;
		/* A new gateway answers in a moment, and a gap would move the backend's flows. */
		if (watch->hop.state == NEXT_HOP_READY &&
		    !links_describe(net, watch->routed_ifindex, &(struct next_hop){ 0 }))
			return watch->hop;
		hop.state = NEXT_HOP_PENDING;
		hop.problem = "waiting for the neighbour to answer";
		break;
	}
	return hop;
}

static bool same_hop(const struct next_hop *a, const struct next_hop *b)
{
	return a->state == b->state && a->problem == b->problem && a->on_link == b->on_link &&
	       a->ifindex == b->ifindex && a->vlan_count == b->vlan_count && a->mtu == b->mtu &&
	       !memcmp(a->vlans, b->vlans, sizeof(a->vlans)) &&
	       !memcmp(a->source_mac, b->source_mac, sizeof(a->source_mac)) &&
	       !memcmp(a->mac, b->mac, sizeof(a->mac)) && !address_compare(&a->source, &b->source);
}

void watch_choose(void *context, void *subject)
{
	struct watch *watch = subject;
	struct next_hop hop = decide(context, watch);

	if (same_hop(&hop, &watch->hop))
		return;
	watch->hop = hop;
	net_report_change(context);
}

static void drop_route(struct net *net, struct route *route)
{
	for (size_t i = 0; i < route->path_count; i++)
		neighbour_leave(net, &route->paths[i]);
	free(route->paths);
}

/* Every path's neighbour is kept resolved, so that another can take over at once. */
static void renew_route(struct net *net, struct watch *watch)
{
	struct route route;

	if (route_look_up(&net->requests, &watch->address, &route)) {
		free(route.paths);
		watches_mark_stale(
			net, &(struct prefix){ watch->address, address_size(&watch->address) * 8 });
		return;
	}
	for (size_t i = 0; i < route.path_count; i++) {
		struct path *path = &route.paths[i];

		path->watch = watch;
		path->problem =
			path->problem
				?: links_describe(net, path->ifindex, &(struct next_hop){ 0 });
		if (!path->problem)
			neighbour_join(net, path,
				       path->gateway.family ? &path->gateway : &watch->address);
	}
	/* Only now, so that the neighbours that both routes have are not forgotten. */
	drop_route(net, &watch->route);
	watch->route = route;
}

void watch_look_up(void *context, void *subject)
{
	renew_route(context, subject);
	watch_choose(context, subject);
}

void watch_neighbour_changed(struct net *net, struct watch *watch)
{
	if (!watch->job.queue)
		queue_add(&net->queues[QUEUE_CHOOSE], &watch->job);
}

/* 0 if the watch's address is in the prefix. */
static int compare_prefix(const void *key, const void *record)
{
	const struct prefix *prefix = key;
	const struct address *address = record;
	unsigned int whole = prefix->length / 8, spare = 8 - prefix->length % 8;
	int order = prefix->address.family - address->family
			    ?: memcmp(prefix->address.bytes, address->bytes, whole);

	if (order || spare == 8)
		return order;
	return (prefix->address.bytes[whole] >> spare) - (address->bytes[whole] >> spare);
}

void watches_mark_stale(struct net *net, const struct prefix *prefix)
{
	/* Nearly all of a routing daemon's changes end here. */
	if (prefix && !set_find_by(&net->watches, prefix, compare_prefix))
		return;
	if (prefix && net->stale_count < ARRAY_SIZE(net->stale))
		net->stale[net->stale_count++] = *prefix;
	else
		net->all_stale = true;
	queue_add(&net->queues[QUEUE_SWEEP], &net->sweep);
}

static void queue_if_stale(void *record, void *context)
{
	struct watch *watch = record;
	struct net *net = context;
	bool stale = net->all_stale;

	for (size_t i = 0; i < net->stale_count && !stale; i++)
		stale = !compare_prefix(&net->stale[i], watch);
	if (stale)
		queue_add(&net->queues[QUEUE_LOOK_UP], &watch->job);
}

void watches_sweep(void *context, void *subject __attribute__((unused)))
{
	struct net *net = context;

	if (net->all_stale)
		links_wait_for_changes(net);
	set_each(&net->watches, queue_if_stale, net);
	net->all_stale = false;
	net->stale_count = 0;
}

const struct next_hop *net_watch(struct net *net, const struct address *address)
{
	struct watch *watch = set_find(&net->watches, address);

	if (!watch) {
		struct watch blank = { .address = *address,
				       .route.problem = "the route lookup failed" };

		watch = set_add(&net->watches, &blank, sizeof(blank));
		watch->job.subject = watch;
		renew_route(net, watch);
		watch->hop = decide(net, watch);
	}
	watch->users++;
	return &watch->hop;
}

void net_unwatch(struct net *net, const struct next_hop *hop)
{
	struct watch *watch = watch_of(hop);

	if (--watch->users)
		return;
	job_cancel(&watch->job);
	drop_route(net, &watch->route);
	set_delete(&net->watches, watch);
}

void net_ask(struct net *net, const struct next_hop *hop, uint64_t since)
{
	struct neighbour *neighbour = watch_of(hop)->neighbour;

	if (neighbour)
		neighbour_ask(net, neighbour, since);
}

uint64_t net_answered_at(const struct next_hop *hop)
{
	const struct neighbour *neighbour = watch_of(hop)->neighbour;

	if (hop->state == NEXT_HOP_LOCAL)
		return UINT64_MAX;
	return neighbour ? neighbour_answered_at(neighbour) : 0;
}

uint64_t net_missed_at(const struct next_hop *hop)
{
	return hop->state == NEXT_HOP_READY ? watch_of(hop)->neighbour->missed_at : 0;
}

static void release(void *record, void *context)
{
	drop_route(context, &((struct watch *)record)->route);
}

void watches_free(struct net *net)
{
	set_each(&net->watches, release, net);
	set_clear(&net->watches);
}
