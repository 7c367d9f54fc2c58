/* The watched addresses: from each one's route and neighbours to its next hop. */
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "net/internal.h"
#include "util/base.h"

/* What the last route lookup said of a watched address. */
struct watch_route {
	bool local;
	const char *problem; /* why there are no paths */
	uint32_t mtu;
	struct address source; /* if the route states one */
	struct watch_path *paths;
	size_t path_count;
};

struct watch {
	struct address address;
	unsigned int users;
	struct watch_route route;
	struct next_hop hop;
	int routed_ifindex;	     /* the link that the route named for `hop`, above any VLANs */
	struct neighbour *neighbour; /* the one that `hop` uses or waits for, or NULL */
	struct work_item work;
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
static double score(const struct watch *watch, const struct watch_path *path)
{
	uint64_t seed = XXH64(&path->via.gateway, sizeof(path->via.gateway), path->via.ifindex);
	uint64_t hash = XXH64(&watch->address, sizeof(watch->address), seed);

	return path->via.weight / -log(((hash >> 12) + 0.5) / 0x1p52);
}

static struct watch_path *best_path(struct watch *watch)
{
	struct watch_path *best = NULL;

	for (size_t i = 0; i < watch->route.path_count; i++) {
		struct watch_path *path = &watch->route.paths[i];

		if (!path->problem && path->neighbour->known &&
		    (!best || score(watch, path) > score(watch, best)))
			best = path;
	}
	return best;
}

static bool has_local_scope(const struct address *address)
{
	struct in6_addr v6;

	memcpy(&v6, address->bytes, sizeof(v6));
	return address->family == AF_INET6 &&
	       (IN6_IS_ADDR_LINKLOCAL(&v6) || IN6_IS_ADDR_LOOPBACK(&v6));
}

static const char *find_source(struct net *net, const struct watch *watch, struct watch_path *path)
{
	const struct watch_route *route = &watch->route;
	struct route picked;

	if (!path->source.family)
		path->source = route->source;
	if (!path->source.family) {
		route_get(&net->requests, &watch->address,
			  route->path_count > 1 ? path->via.ifindex : 0, &picked);
		path->source = picked.source;
		route_free(&picked);
	}
	/* The kernel picks a link-local source while the global one is missing or tentative. */
	if (!path->source.family ||
	    (has_local_scope(&path->source) && !has_local_scope(&watch->address)))
		return "this host has no source address for it";
	return NULL;
}

static bool use_best_path(struct net *net, struct watch *watch, struct next_hop *hop)
{
	struct watch_path *path;

	while ((path = best_path(watch))) {
		struct next_hop ready = { .state = NEXT_HOP_READY,
					  .on_link = !path->via.gateway.family };

		path->problem = links_describe(net, path->via.ifindex, &ready)
					?: find_source(net, watch, path);
		if (path->problem)
			continue;
		memcpy(ready.mac, path->neighbour->mac, sizeof(ready.mac));
		ready.mtu = MIN(ready.mtu, watch->route.mtu ?: UINT32_MAX);
		ready.source = path->source;
		watch->routed_ifindex = path->via.ifindex;
		watch->neighbour = path->neighbour;
		*hop = ready;
		return true;
	}
	return false;
}

static struct next_hop choose_hop(struct net *net, struct watch *watch)
{
	struct next_hop hop = { .state = NEXT_HOP_NONE, .problem = watch->route.problem };

	watch->neighbour = NULL;
	if (watch->route.local)
		return (struct next_hop){ .state = NEXT_HOP_LOCAL, .source = watch->address };
	if (use_best_path(net, watch, &hop))
		return hop;
	for (size_t i = 0; i < watch->route.path_count; i++) {
		const struct watch_path *path = &watch->route.paths[i];

		hop.problem = path->problem ?: path->neighbour->problem;
		hop.on_link = !path->via.gateway.family;
		watch->neighbour = path->neighbour;
		if (hop.problem)
			continue;
		/* Keep the old hop until the new gateway answers: a gap would move flows. */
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
	struct next_hop hop = choose_hop(context, watch);

	if (same_hop(&hop, &watch->hop))
		return;
	watch->hop = hop;
	net_schedule_report(context);
}

static void drop_route(struct net *net, struct watch_route *route)
{
	for (size_t i = 0; i < route->path_count; i++)
		neighbour_leave(net, &route->paths[i]);
	free(route->paths);
}

static const char *path_problem(const struct net *net, const struct route_path *via)
{
	if (via->encapsulates)
		return "the route has an encapsulation of its own";
	if (via->dead)
		return "the interface is down";
	return links_describe(net, via->ifindex, &(struct next_hop){ 0 });
}

/* Every path's neighbour is kept resolved, so that another path can take over at once. */
static void adopt_route(struct net *net, struct watch *watch, const struct route *found,
			const char *problem)
{
	struct watch_route route = {
		.local = found->type == RTN_LOCAL,
		.problem = problem,
		.mtu = found->mtu,
		.source = found->source,
		.paths = xcalloc(found->path_count, sizeof(*route.paths)),
		.path_count = found->path_count,
	};

	for (size_t i = 0; i < route.path_count; i++) {
		const struct route_path *via = &found->paths[i];
		struct watch_path *path = &route.paths[i];

		*path = (struct watch_path){ *via, path_problem(net, via), .watch = watch };
		if (!path->problem)
			neighbour_join(net, path,
				       via->gateway.family ? &via->gateway : &watch->address);
	}
	/* Last, so that a neighbour that both routes have is never without a path, and freed. */
	drop_route(net, &watch->route);
	watch->route = route;
}

static void renew_route(struct net *net, struct watch *watch)
{
	struct prefix itself = prefix_of_host(&watch->address);
	const char *problem;
	struct route found;

	if (route_match(&net->requests, &watch->address, &found, &problem))
		watches_mark_stale(net, &itself);
	else
		adopt_route(net, watch, &found, problem);
	route_free(&found);
}

void watch_look_up(void *context, void *subject)
{
	renew_route(context, subject);
	watch_choose(context, subject);
}

void watch_neighbour_changed(struct net *net, struct watch *watch)
{
	if (!watch->work.queue)
		queue_add(&net->queues[QUEUE_CHOOSE], &watch->work);
}

/* Orders a prefix against a watch: 0 if the watch's address is in the prefix. */
static int compare_prefix(const void *key, const void *item)
{
	const struct prefix *prefix = key;
	const struct address *address = item;
	unsigned int whole = prefix->length / 8, spare = 8 - prefix->length % 8;
	int order = prefix->address.family - address->family
			    ?: memcmp(prefix->address.bytes, address->bytes, whole);

	if (order || spare == 8)
		return order;
	return (prefix->address.bytes[whole] >> spare) - (address->bytes[whole] >> spare);
}

void watches_mark_stale(struct net *net, const struct prefix *prefix)
{
	/* Most of a routing daemon's updates concern no watched address. */
	if (prefix && !set_find_by(&net->watches, prefix, compare_prefix))
		return;
	if (prefix && net->stale_count < ARRAY_SIZE(net->stale))
		net->stale[net->stale_count++] = *prefix;
	else
		net->all_stale = true;
	queue_add(&net->queues[QUEUE_SWEEP], &net->sweep);
}

static void queue_if_stale(void *item, void *context)
{
	struct watch *watch = item;
	struct net *net = context;
	bool stale = net->all_stale;

	for (size_t i = 0; i < net->stale_count && !stale; i++)
		stale = !compare_prefix(&net->stale[i], watch);
	if (stale)
		queue_add(&net->queues[QUEUE_LOOK_UP], &watch->work);
}

void watches_sweep(void *context, void *subject __attribute__((unused)))
{
	struct net *net = context;

	if (net->all_stale)
		links_wait_for_kernel(net);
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
		watch->work.subject = watch;
		renew_route(net, watch);
		watch->hop = choose_hop(net, watch);
	}
	watch->users++;
	return &watch->hop;
}

void net_unwatch(struct net *net, const struct next_hop *hop)
{
	struct watch *watch = watch_of(hop);

	if (--watch->users)
		return;
	work_cancel(&watch->work);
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

static void release_watch(void *item, void *context)
{
	drop_route(context, &((struct watch *)item)->route);
}

void watches_free(struct net *net)
{
	set_each(&net->watches, release_watch, net);
	set_clear(&net->watches);
}
