/*
 * The VIPs' routes, for a routing daemon to export. They are blackhole routes, which belong to no
 * link and so survive the loss of any. Their protocol number marks them as ours, across restarts
 * too.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "net/internal.h"
#include "util/list.h"
#include "util/log.h"

/* Higher than the usual ones, so that ours neither collides with another's route nor hides it. */
#define ANNOUNCE_METRIC 4083

struct announcement {
	struct address address;
	uint32_t table;
	bool present;
	uint64_t round; /* the last call of net_announce() that wanted it */
};

/* One pass that adds the wanted routes and deletes the others. */
struct sync_pass {
	struct net *net;
	void **gone; /* announcements to free afterwards, as a set cannot shrink while visited */
	size_t gone_count;
	struct error *err;
	int result;
};

int announcements_compare(const void *a, const void *b)
{
	const struct announcement *x = a, *y = b;

	return address_compare(&x->address, &y->address)
		       ?: (x->table > y->table) - (x->table < y->table);
}

static struct announcement *find(struct net *net, uint32_t table, const struct address *address)
{
	return set_find(&net->announcements,
			&(struct announcement){ .address = *address, .table = table });
}

static struct announcement *find_or_add(struct net *net, uint32_t table,
					const struct address *address)
{
	struct announcement blank = { .address = *address, .table = table };

	return find(net, table, address) ?: set_add(&net->announcements, &blank, sizeof(blank));
}

static void read_ours(const struct nlmsghdr *message, void *context)
{
	struct route route;
	const struct address *address = &route.destination.address;

	route_parse(message, &route);
	if ((address->family == AF_INET || address->family == AF_INET6) &&
	    route.protocol == NET_ROUTE_PROTOCOL && route.type == RTN_BLACKHOLE &&
	    route.destination.length == address_size(address) * 8)
		find_or_add(context, route.table, address)->present = true;
	route_free(&route);
}

int announcements_load(struct net *net)
{
	static const int families[] = { AF_INET, AF_INET6 };

	for (size_t i = 0; i < ARRAY_SIZE(families); i++) {
		union request request;
		struct rtmsg *info =
			request_start(&request, RTM_GETROUTE, NLM_F_DUMP, sizeof(*info));
		int result;

		info->rtm_family = families[i];
		info->rtm_protocol = NET_ROUTE_PROTOCOL;
		result = netlink_ask(&net->requests, &request, read_ours, net);
		/* An interrupted dump has to do: a busy routing daemon interrupts every one. */
		if (result && result != -EINTR)
			return result;
	}
	return 0;
}

static int write_route(struct net *net, const struct announcement *announcement, bool add)
{
	uint16_t flags = NLM_F_ACK | (add ? NLM_F_CREATE | NLM_F_APPEND : 0);
	union request request;
	struct rtmsg *info =
		request_start(&request, add ? RTM_NEWROUTE : RTM_DELROUTE, flags, sizeof(*info));
	int result;

	info->rtm_family = announcement->address.family;
	info->rtm_dst_len = address_size(&announcement->address) * 8;
	info->rtm_protocol = NET_ROUTE_PROTOCOL;
	info->rtm_type = RTN_BLACKHOLE;
	request_put_address(&request, RTA_DST, &announcement->address);
	mnl_attr_put_u32(&request.header, RTA_TABLE, announcement->table);
	mnl_attr_put_u32(&request.header, RTA_PRIORITY, ANNOUNCE_METRIC);
	result = netlink_ask(&net->requests, &request, NULL, NULL);
	return result == (add ? -EEXIST : -ESRCH) ? 0 : result;
}

static void sync_route(void *item, void *context)
{
	struct announcement *announcement = item;
	struct sync_pass *pass = context;
	bool wanted = announcement->round == pass->net->announce_round;
	int result =
		wanted == announcement->present ? 0 : write_route(pass->net, announcement, wanted);

	if (result) {
		pass->result =
			failf(pass->err, "cannot %s the route for %s in table %u: %s%s",
			      wanted ? "add" : "delete", address_text(&announcement->address).s,
			      announcement->table, strerror(-result),
			      result == -EPERM ? "; run as root or with CAP_NET_ADMIN" : "");
		return;
	}
	announcement->present = wanted;
	if (wanted)
		return;
	pass->gone = array_grow(pass->gone, pass->gone_count, sizeof(void *));
	pass->gone[pass->gone_count++] = announcement;
}

static int sync_routes(struct net *net, struct error *err)
{
	struct sync_pass pass = { .net = net, .err = err };

	set_each(&net->announcements, sync_route, &pass);
	for (size_t i = 0; i < pass.gone_count; i++)
		set_delete(&net->announcements, pass.gone[i]);
	free(pass.gone);
	return pass.result;
}

int net_announce(struct net *net, uint32_t table, const struct address *addresses, size_t count,
		 struct error *err)
{
	net->announce_round++;
	for (size_t i = 0; table && i < count; i++)
		find_or_add(net, table, &addresses[i])->round = net->announce_round;
	return sync_routes(net, err);
}

bool net_is_announced(struct net *net, uint32_t table, const struct address *address)
{
	const struct announcement *announcement = find(net, table, address);

	return announcement && announcement->present;
}

/* Does nothing before the first net_announce(), which says which routes are wanted. */
void announcements_repair(void *context, void *subject __attribute__((unused)))
{
	struct net *net = context;
	struct error err;

	if (net->announce_round && sync_routes(net, &err))
		log_warning("%s", err.text);
}

void announcement_removed(struct net *net, uint32_t table, const struct address *address)
{
	struct announcement *announcement = find(net, table, address);

	if (!announcement)
		return;
	announcement->present = false;
	queue_add(&net->queues[QUEUE_REPAIR], &net->repair);
}

static void mark_absent(void *item, void *context)
{
	struct announcement *announcement = item;
	const struct net *net = context;

	if (announcement->round == net->announce_round)
		announcement->present = false;
}

/* Adding a route that is there changes nothing, and costs less than a dump of a full table. */
void announcements_rewrite(struct net *net)
{
	if (!net->announce_round)
		return;
	set_each(&net->announcements, mark_absent, net);
	announcements_repair(net, NULL);
}
