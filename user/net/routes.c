/* The parsers of route and nexthop messages, and route lookups, which the kernel does for us. */
#include <errno.h>
#include <linux/nexthop.h>
#include <stdlib.h>

#include "net/internal.h"
#include "util/base.h"

/* A nexthop object that is being turned into a route's paths. */
struct nexthop_expansion {
	struct route *route;
	struct nexthop_grp *members; /* if the object is a group */
	size_t member_count;
	unsigned int weight; /* of the object that is being read */
};

void routes_request(union request *request)
{
	request_start(request, RTM_GETROUTE, NLM_F_DUMP, sizeof(struct rtmsg));
}

static struct route_path *add_path(struct route *route, int ifindex, unsigned int weight,
				   unsigned int flags)
{
	struct route_path *path;

	route->paths = xreallocarray(route->paths, route->path_count + 1, sizeof(*path));
	path = &route->paths[route->path_count++];
	*path = (struct route_path){ .ifindex = ifindex,
				     .weight = weight,
				     .dead = flags & RTNH_F_DEAD };
	return path;
}

static void parse_gateway(struct route_path *path, const struct nlattr **attributes)
{
	path->gateway = attribute_address(attributes[RTA_GATEWAY]);
	path->encapsulates = attributes[RTA_ENCAP];
	if (attributes[RTA_VIA]) {
		const struct rtvia *via = mnl_attr_get_payload(attributes[RTA_VIA]);

		/* An MPLS route can name a link-layer address here. */
		if (via->rtvia_family == AF_INET || via->rtvia_family == AF_INET6)
			path->gateway = address_from(via->rtvia_family, via->rtvia_addr);
	}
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

void route_parse(const struct nlmsghdr *message, struct route *route)
{
	const struct nlattr *attributes[RTA_MAX + 1], *metrics[RTAX_MAX + 1];
	const struct rtmsg *info = attributes_of(message, sizeof(*info), attributes, RTA_MAX);

	attributes_nested(attributes[RTA_METRICS], metrics, RTAX_MAX);
	*route = (struct route){
		.destination = { attribute_address(attributes[RTA_DST]), info->rtm_dst_len },
		.table = attribute_u32(attributes[RTA_TABLE]),
		.type = info->rtm_type,
		.protocol = info->rtm_protocol,
		.mtu = attribute_u32(metrics[RTAX_MTU]),
		.source = attribute_address(attributes[RTA_PREFSRC]),
		.nexthop_id = attribute_u32(attributes[RTA_NH_ID]),
	};
	/* A default route has no RTA_DST to take the family from. */
	route->destination.address.family = info->rtm_family;
	if (attributes[RTA_MULTIPATH])
		parse_multipath(route, attributes[RTA_MULTIPATH]);
	else if (attributes[RTA_OIF])
		parse_gateway(
			add_path(route, attribute_u32(attributes[RTA_OIF]), 1, info->rtm_flags),
			attributes);
}

void route_free(struct route *route)
{
	free(route->paths);
}

static void read_route(const struct nlmsghdr *message, void *route)
{
	route_parse(message, route);
}

static void read_nexthop(const struct nlmsghdr *message, void *context)
{
	const struct nlattr *attributes[NHA_MAX + 1];
	const struct nhmsg *info = attributes_of(message, sizeof(*info), attributes, NHA_MAX);
	const struct nlattr *group = attributes[NHA_GROUP];
	struct nexthop_expansion *expansion = context;

	if (group && !expansion->members) {
		const struct nexthop_grp *members = mnl_attr_get_payload(group);

		expansion->member_count = mnl_attr_get_payload_len(group) / sizeof(*members);
		expansion->members = xcalloc(expansion->member_count, sizeof(*members));
		for (size_t i = 0; i < expansion->member_count; i++)
			expansion->members[i] = members[i];
	} else if (attributes[NHA_OIF]) {
		struct route_path *path =
			add_path(expansion->route, attribute_u32(attributes[NHA_OIF]),
				 expansion->weight, info->nh_flags);

		path->gateway = attribute_address(attributes[NHA_GATEWAY]);
		path->encapsulates = attributes[NHA_ENCAP];
	}
}

static int get_nexthop(struct netlink *netlink, uint32_t id, unsigned int weight,
		       struct nexthop_expansion *expansion)
{
	union request request;

	request_start(&request, RTM_GETNEXTHOP, 0, sizeof(struct nhmsg));
	mnl_attr_put_u32(&request.header, NHA_ID, id);
	expansion->weight = weight;
	return netlink_ask(netlink, &request, read_nexthop, expansion);
}

/* With net.ipv4.nexthop_compat_mode=0, a route names its nexthop object and lists no paths. */
static int expand_nexthop(struct netlink *netlink, struct route *route)
{
	struct nexthop_expansion expansion = { .route = route };
	int result = get_nexthop(netlink, route->nexthop_id, 1, &expansion);

	for (size_t i = 0; i < expansion.member_count && !result; i++)
		result = get_nexthop(netlink, expansion.members[i].id,
				     expansion.members[i].weight + 1, &expansion);
	free(expansion.members);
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

void route_get(struct netlink *netlink, const struct address *address, int ifindex,
	       struct route *route)
{
	union request request;

	*route = (struct route){ 0 };
	start_lookup(&request, address);
	if (ifindex)
		mnl_attr_put_u32(&request.header, RTA_OIF, ifindex);
	netlink_ask(netlink, &request, read_route, route);
}

static const char *why_no_route(int result)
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

int route_match(struct netlink *netlink, const struct address *address, struct route *route,
		const char **problem)
{
	union request request;
	int result;

	*route = (struct route){ 0 };
	*problem = NULL;
	start_lookup(&request, address)->rtm_flags = RTM_F_FIB_MATCH;
	result = netlink_ask(netlink, &request, read_route, route);
	if (result == -ENOMEM || result == -ENOBUFS)
		return result;
	if (!result && route->type != RTN_UNICAST) {
		route->path_count = 0;
		*problem = route->type == RTN_LOCAL ? NULL : "not a unicast address";
		return 0;
	}
	if (!route->path_count && route->nexthop_id && (result = expand_nexthop(netlink, route)))
		return result;
	if (!route->path_count)
		*problem = why_no_route(result);
	return 0;
}
