/* The kernel's own route lookup, so that rules, metrics and every kind of route count. */
#include <errno.h>
#include <linux/nexthop.h>
#include <stdlib.h>

#include "net/internal.h"
#include "util/base.h"

#define ENCAPSULATES "the route has an encapsulation of its own"

struct lookup {
	struct route *route;
	uint32_t object; /* the nexthop object, if the answer names one and no paths */
	struct nexthop_grp *members;
	size_t member_count;
	unsigned int weight; /* of the object being read */
};

static struct path *add_path(struct route *route, int ifindex, unsigned int weight,
			     unsigned int flags)
{
	struct path *path;

	route->paths = xreallocarray(route->paths, route->path_count + 1, sizeof(*path));
	path = &route->paths[route->path_count++];
	*path = (struct path){ .ifindex = ifindex, .weight = weight };
	if (flags & RTNH_F_DEAD)
		path->problem = "the interface is down";
	return path;
}

static void parse_gateway(struct path *path, const struct nlattr **attributes)
{
	path->gateway = attribute_address(attributes[RTA_GATEWAY]);
	if (attributes[RTA_VIA]) {
		const struct rtvia *via = mnl_attr_get_payload(attributes[RTA_VIA]);

		path->gateway = address_from(via->rtvia_family, via->rtvia_addr);
	}
	if (attributes[RTA_ENCAP])
		path->problem = ENCAPSULATES;
}

static void parse_multipath(struct route *route, const struct nlattr *multipath)
{
	const struct rtnexthop *next = mnl_attr_get_payload(multipath);
	int left = mnl_attr_get_payload_len(multipath);
	const struct nlattr *attributes[RTA_MAX + 1];

	while (left >= (int)sizeof(*next) && RTNH_OK(next, left)) {
		attributes_in(RTNH_DATA(next), next->rtnh_len - sizeof(*next), attributes, RTA_MAX);
		parse_gateway(
			add_path(route, next->rtnh_ifindex, next->rtnh_hops + 1, next->rtnh_flags),
			attributes);
		left -= RTNH_ALIGN(next->rtnh_len);
		next = RTNH_NEXT(next);
	}
}

static void read_route(const struct nlmsghdr *message, void *context)
{
	const struct nlattr *attributes[RTA_MAX + 1], *metrics[RTAX_MAX + 1];
	const struct rtmsg *info = attributes_of(message, sizeof(*info), attributes, RTA_MAX);
	struct lookup *lookup = context;
	struct route *route = lookup->route;

	attributes_nested(attributes[RTA_METRICS], metrics, RTAX_MAX);
	route->mtu = attribute_u32(metrics[RTAX_MTU]);
	route->source = attribute_address(attributes[RTA_PREFSRC]);
	if (info->rtm_type == RTN_LOCAL)
		route->local = true;
	else if (info->rtm_type != RTN_UNICAST)
		route->problem = "not a unicast address";
	else if (attributes[RTA_MULTIPATH])
		parse_multipath(route, attributes[RTA_MULTIPATH]);
	else if (attributes[RTA_OIF])
		parse_gateway(
			add_path(route, attribute_u32(attributes[RTA_OIF]), 1, info->rtm_flags),
			attributes);
	else
		lookup->object = attribute_u32(attributes[RTA_NH_ID]);
}

static void read_object(const struct nlmsghdr *message, void *context)
{
	const struct nlattr *attributes[NHA_MAX + 1];
	const struct nhmsg *info = attributes_of(message, sizeof(*info), attributes, NHA_MAX);
	const struct nlattr *group = attributes[NHA_GROUP];
	struct lookup *lookup = context;

	if (group && !lookup->members) {
		const struct nexthop_grp *members = mnl_attr_get_payload(group);

		lookup->member_count = mnl_attr_get_payload_len(group) / sizeof(*members);
		lookup->members = xcalloc(lookup->member_count, sizeof(*members));
		for (size_t i = 0; i < lookup->member_count; i++)
			lookup->members[i] = members[i];
	} else if (attributes[NHA_OIF]) {
		struct path *path = add_path(lookup->route, attribute_u32(attributes[NHA_OIF]),
					     lookup->weight, info->nh_flags);

		path->gateway = attribute_address(attributes[NHA_GATEWAY]);
		if (attributes[NHA_ENCAP])
			path->problem = ENCAPSULATES;
	}
}

static int ask_object(struct netlink *netlink, uint32_t id, unsigned int weight,
		      struct lookup *lookup)
{
	union request request;

	request_start(&request, RTM_GETNEXTHOP, 0, sizeof(struct nhmsg));
	mnl_attr_put_u32(&request.header, NHA_ID, id);
	lookup->weight = weight;
	return netlink_ask(netlink, &request, read_object, lookup);
}

/* With net.ipv4.nexthop_compat_mode=0, a route does not spell its object out. */
static int expand_object(struct netlink *netlink, struct lookup *lookup)
{
	int result = ask_object(netlink, lookup->object, 1, lookup);

	for (size_t i = 0; i < lookup->member_count && !result; i++)
		result = ask_object(netlink, lookup->members[i].id, lookup->members[i].weight + 1,
				    lookup);
	free(lookup->members);
	return result;
}

static struct rtmsg *start_lookup(union request *request, const struct address *address)
{
	struct rtmsg *info = request_start(request, RTM_GETROUTE, 0, sizeof(*info));

	info->rtm_family = address->family;
	info->rtm_dst_len = address_size(address) * 8;
	request_put_address(request, RTA_DST, address);
	return info;
}

static const char *refusal(int result)
{
	switch (result) {
	case -EINVAL:
		return "a blackhole route";
	case -EACCES:
		return "a prohibit route";
	case -EHOSTUNREACH:
		return "an unreachable route";
	case -EOPNOTSUPP:
		return "the kernel lacks this address family";
	default:
		return "no route";
	}
}

int route_look_up(struct netlink *netlink, const struct address *address, struct route *route)
{
	struct lookup lookup = { .route = route };
	union request request;
	int result;

	*route = (struct route){ 0 };
	/*
	 * The route itself shows every path, and no redirect or path MTU that expires unannounced.
	 */
	start_lookup(&request, address)->rtm_flags = RTM_F_FIB_MATCH;
	result = netlink_ask(netlink, &request, read_route, &lookup);
	if (result == -ENOMEM || result == -ENOBUFS)
		return result;
	if (lookup.object && (result = expand_object(netlink, &lookup)))
		return result;
	if (!route->path_count && !route->local && !route->problem)
		route->problem = refusal(result);
	return 0;
}

static void read_source(const struct nlmsghdr *message, void *context)
{
	const struct nlattr *attributes[RTA_MAX + 1];

	attributes_of(message, sizeof(struct rtmsg), attributes, RTA_MAX);
	*(struct address *)context = attribute_address(attributes[RTA_PREFSRC]);
}

struct address route_source(struct netlink *netlink, const struct address *address, int ifindex)
{
	struct address source = { 0 };
	union request request;

	start_lookup(&request, address);
	if (ifindex)
		mnl_attr_put_u32(&request.header, RTA_OIF, ifindex);
	netlink_ask(netlink, &request, read_source, &source);
	return source;
}

const struct rtmsg *route_identify(const struct nlmsghdr *message, struct prefix *prefix,
				   uint32_t *table)
{
	const struct nlattr *attributes[RTA_MAX + 1];
	const struct rtmsg *info = attributes_of(message, sizeof(*info), attributes, RTA_MAX);

	prefix->address = attribute_address(attributes[RTA_DST]);
	prefix->address.family = info->rtm_family;
	prefix->length = info->rtm_dst_len;
	*table = attribute_u32(attributes[RTA_TABLE]);
	return info;
}
