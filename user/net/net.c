/* Hears the kernel's events, hands each to its part, and starts afresh when some were lost. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "net/internal.h"
#include "util/base.h"
#include "util/log.h"

#define EVENTS_AT_ONCE 1024
#define EVENTS_HELD 32768 /* more than the socket has room for */
#define DUMP_TRIES 10
/* How long a report may wait for the rest of its batch. */
#define REPORT_WITHIN_MS 250

struct dump {
	struct set set;
	bool (*update)(struct set *set, const struct nlmsghdr *message);
};

void net_report_change(struct net *net)
{
	if (!net->report_by)
		net->report_by = now_ms() + REPORT_WITHIN_MS;
	queue_add(&net->queues[QUEUE_REPORT], &net->report);
}

static void report(void *context, void *subject __attribute__((unused)))
{
	struct net *net = context;

	for (int i = QUEUE_SWEEP; i <= QUEUE_ASK && now_ms() < net->report_by; i++) {
		if (!TAILQ_EMPTY(&net->queues[i].jobs)) {
			net_report_change(net);
			return;
		}
	}
	net->report_by = 0;
	if (net->changed)
		net->changed(net->context);
}

static void read_dumped(const struct nlmsghdr *message, void *context)
{
	struct dump *dump = context;

	dump->update(&dump->set, message);
}

/* The set is replaced only by a whole and consistent dump. */
static int load_set(struct net *net, struct set *set, void (*start)(union request *request),
		    bool (*update)(struct set *set, const struct nlmsghdr *message))
{
	struct dump dump = { .set.compare = set->compare, .update = update };
	union request request;
	int result = -EINTR;

	start(&request);
	for (int try = 0; try < DUMP_TRIES && result == -EINTR; try++) {
		result = netlink_ask(&net->requests, &request, read_dumped, &dump);
		if (!result && set == &net->links)
			links_inherit(&dump.set, set);
		set_clear(result ? &dump.set : set);
	}
	if (!result)
		*set = dump.set;
	return result;
}

static int load(struct net *net)
{
	return load_set(net, &net->links, links_request, links_update)
		       ?: load_set(net, &net->addresses, addresses_request, addresses_update);
}

static void reload(void *context, void *subject __attribute__((unused)))
{
	struct net *net = context;

	if (load(net)) {
		queue_add(&net->queues[QUEUE_RELOAD], &net->reload);
		return;
	}
	watches_mark_stale(net, NULL);
	neighbours_recheck(net);
	announcements_recheck(net);
	net_report_change(net);
}

static void read_route_event(struct net *net, const struct nlmsghdr *message)
{
	struct prefix prefix;
	uint32_t table;
	const struct rtmsg *info = route_identify(message, &prefix, &table);

	if (info->rtm_protocol != NET_ROUTE_PROTOCOL)
		watches_mark_stale(net, &prefix);
	else if (message->nlmsg_type == RTM_DELROUTE)
		announcement_removed(net, table, &prefix.address);
}

static void read_event(const struct nlmsghdr *message, void *context)
{
	struct net *net = context;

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
		if (!links_update(&net->links, message))
			return;
		net_report_change(net);
		break;
	case RTM_NEWADDR:
	case RTM_DELADDR:
		if (addresses_update(&net->addresses, message))
			net_report_change(net);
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
	[QUEUE_ASK] = { { .batch = 100, .pause_ms = 5 }, neighbour_tend },
	[QUEUE_RETRY] = { { .delay_ms = 500, .batch = 100, .pause_ms = 50 }, neighbour_tend },
	[QUEUE_REFRESH] = { { .delay_ms = 5000, .batch = 100, .pause_ms = 50 }, neighbour_tend },
	[QUEUE_RELOAD] = { { .delay_ms = 500, .batch = 1 }, reload },
	[QUEUE_REPAIR] = { { .delay_ms = 50, .batch = 1 }, announcements_repair },
	[QUEUE_REPORT] = { { .delay_ms = 1, .batch = 1 }, report },
};

/* Listens before it loads, so that no change falls between the two. */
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
	net->addresses.compare = addresses_compare;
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
