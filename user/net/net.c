/* Receives the kernel's events and dispatches them. If some were lost, reads everything afresh. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "net/internal.h"
#include "util/base.h"
#include "util/log.h"

#define EVENTS_AT_ONCE 1024
#define EVENTS_HELD 32768 /* more than the socket has room for */
/* How long a report may wait for the rest of its batch. */
#define REPORT_WITHIN_MS 250

void net_schedule_report(struct net *net)
{
	if (!net->report_by)
		net->report_by = now_ms() + REPORT_WITHIN_MS;
	queue_add(&net->queues[QUEUE_REPORT], &net->report);
}

/* Waits for the urgent queues to empty, so that one event leads to one call of the hook. */
static void report(void *context, void *subject __attribute__((unused)))
{
	struct net *net = context;

	for (int i = QUEUE_SWEEP; i <= QUEUE_ASK && now_ms() < net->report_by; i++) {
		if (!TAILQ_EMPTY(&net->queues[i].items)) {
			net_schedule_report(net);
			return;
		}
	}
	net->report_by = 0;
	if (net->changed)
		net->changed(net->context);
}

static void load_link(const struct nlmsghdr *message, void *links)
{
	links_update(links, message);
}

static void load_address(const struct nlmsghdr *message, void *addresses)
{
	addresses_update(addresses, message);
}

static void forget_set(void *set)
{
	set_clear(set);
}

/* Replaces the copies of the links and addresses, but only with whole and consistent dumps. */
static int load(struct net *net)
{
	static const struct netlink_dump link_dump = { links_request, load_link, forget_set };
	static const struct netlink_dump address_dump = { addresses_request, load_address,
							  forget_set };
	struct set links = { .compare = links_compare };
	struct set addresses = { .compare = addresses_compare };
	int result = netlink_dump(&net->requests, &link_dump, &links);

	if (result)
		return result;
	links_inherit(&links, &net->links);
	set_clear(&net->links);
	net->links = links;

	result = netlink_dump(&net->requests, &address_dump, &addresses);
	if (result)
		return result;
	set_clear(&net->addresses);
	net->addresses = addresses;
	return 0;
}

static void reload(void *context, void *subject __attribute__((unused)))
{
	struct net *net = context;

	if (load(net)) {
		queue_add(&net->queues[QUEUE_RELOAD], &net->reload);
		return;
	}
	watches_mark_stale(net, NULL);
	neighbours_refresh_all(net);
	announcements_rewrite(net);
	net_schedule_report(net);
}

static void read_route_event(struct net *net, const struct nlmsghdr *message)
{
	struct route route;

	route_parse(message, &route);
	if (route.protocol != NET_ROUTE_PROTOCOL)
		watches_mark_stale(net, &route.destination);
	else if (message->nlmsg_type == RTM_DELROUTE)
		announcement_removed(net, route.table, &route.destination.address);
	route_free(&route);
}

static void read_event(const struct nlmsghdr *message, void *context)
{
	struct net *net = context;
	enum link_update update;

	switch (message->nlmsg_type) {
	case RTM_NEWNEIGH:
	case RTM_DELNEIGH:
		neighbours_update(net, message);
		return;
	case RTM_NEWROUTE:
	case RTM_DELROUTE:
		read_route_event(net, message);
		return;
	case RTM_NEWLINK:
	case RTM_DELLINK:
		update = links_update(&net->links, message);
		if (update != LINK_UNCHANGED)
			net_schedule_report(net);
		if (update != LINK_CHANGED)
			return;
		break;
	case RTM_NEWADDR:
	case RTM_DELADDR:
		if (addresses_update(&net->addresses, message))
			net_schedule_report(net);
		break;
	case RTM_GETNEIGH: /* the kernel's question to a user-space resolver */
		return;
	default: /* rules, nexthop objects and settings */
		break;
	}
	watches_mark_stale(net, NULL);
}

static void read_events(evutil_socket_t fd __attribute__((unused)),
			short what __attribute__((unused)), void *context)
{
	struct net *net = context;
	bool overrun = false;
	int result = 0;

	/* After an overrun the kernel drops all events until the socket is empty, so this ends. */
	for (int i = 0; result != -EAGAIN && i < (overrun ? EVENTS_HELD : EVENTS_AT_ONCE); i++) {
		result = netlink_receive(&net->events, read_event, net);
		overrun |= result && result != -EAGAIN;
	}
	if (!overrun)
		return;
	log_info("netlink overrun: reading links, routes and neighbours afresh");
	reload(net, NULL);
}

static const struct {
	struct pace pace;
	void (*run)(void *context, void *subject);
} queue_kinds[QUEUE_COUNT] = {
	[QUEUE_SWEEP] = { { .delay_ms = 20, .batch = 1 }, watches_sweep },
	[QUEUE_LOOK_UP] = { { .batch = 256 }, watch_look_up },
	[QUEUE_CHOOSE] = { { .batch = 512 }, watch_choose },
	/* These three send packets: at most 20,000, 2,000 and 2,000 a second. */
	[QUEUE_ASK] = { { .batch = 100, .pause_ms = 5 }, neighbour_refresh },
	[QUEUE_RETRY] = { { .delay_ms = 500, .batch = 100, .pause_ms = 50 }, neighbour_refresh },
	[QUEUE_REFRESH] = { { .delay_ms = 5000, .batch = 100, .pause_ms = 50 }, neighbour_refresh },
	[QUEUE_RELOAD] = { { .delay_ms = 500, .batch = 1 }, reload },
	[QUEUE_REPAIR] = { { .delay_ms = 50, .batch = 1 }, announcements_repair },
	[QUEUE_REPORT] = { { .delay_ms = 1, .batch = 1 }, report },
};

/* Listens before it loads, so that no event falls between the two. */
static int start(struct net *net, struct event_base *base)
{
	static const int groups[] = {
		RTNLGRP_LINK,	    RTNLGRP_NEIGH,     RTNLGRP_NEXTHOP,	     RTNLGRP_IPV4_IFADDR,
		RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE, RTNLGRP_IPV4_NETCONF, RTNLGRP_IPV6_IFADDR,
		RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE, RTNLGRP_IPV6_NETCONF,
	};
	int result =
		netlink_open(&net->requests)
			?: netlink_listen(&net->events, groups, ARRAY_SIZE(groups), &net->requests);

	if (result)
		return result;
	net->readable = event_new(base, mnl_socket_get_fd(net->events.socket), EV_READ | EV_PERSIST,
				  read_events, net);
	if (!net->readable || event_add(net->readable, NULL))
		return -ENOMEM;
	return load(net) ?: announcements_load(net);
}

struct net *net_open(struct event_base *base, void (*changed)(void *context), void *context,
		     struct error *err)
{
	struct net *net = xcalloc(1, sizeof(*net));
	int result;

	net->changed = changed;
	net->context = context;
	net->links.compare = links_compare;
	net->watches.compare = watches_compare;
	net->neighbours.compare = neighbours_compare;
	net->announcements.compare = announcements_compare;
	for (int i = 0; i < QUEUE_COUNT; i++)
		queue_init(&net->queues[i], base, queue_kinds[i].pace, queue_kinds[i].run, net);
	result = start(net, base);
	if (!result)
		return net;
	failf(err, "cannot read the kernel's links and routes over netlink: %s", strerror(-result));
	net_close(net);
	return NULL;
}

void net_close(struct net *net)
{
	if (!net)
		return;
	watches_free(net);
	set_clear(&net->links);
	set_clear(&net->addresses);
	set_clear(&net->announcements);
	for (int i = 0; i < QUEUE_COUNT; i++)
		queue_free(&net->queues[i]);
	if (net->readable)
		event_free(net->readable);
	netlink_close(&net->events);
	netlink_close(&net->requests);
	free(net);
}
