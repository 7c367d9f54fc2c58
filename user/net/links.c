/* The parser of link messages, the daemon's copy of the links, and the VLAN tags of each. */
#include <linux/if.h>
#include <linux/if_arp.h>
#include <stdio.h>
#include <string.h>

#include "net/internal.h"
#include "util/base.h"

struct name_search {
	const char *name;
	const struct link *found;
};

int links_compare(const void *a, const void *b)
{
	return *(const int *)a - *(const int *)b;
}

void links_request(union request *request)
{
	request_start(request, RTM_GETLINK, NLM_F_DUMP, sizeof(struct ifinfomsg));
	mnl_attr_put_u32(&request->header, IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);
}

static void copy_text(char *to, size_t size, const struct nlattr *attribute)
{
	snprintf(to, size, "%s", attribute ? mnl_attr_get_str(attribute) : "");
}

static void parse_kind(const struct nlattr *link_info, struct link *link)
{
	const struct nlattr *info[IFLA_INFO_MAX + 1], *vlan[IFLA_VLAN_MAX + 1];

	attributes_nested(link_info, info, IFLA_INFO_MAX);
	copy_text(link->kind, sizeof(link->kind), info[IFLA_INFO_KIND]);
	/* If a VLAN's lower link is in another namespace, frames must go through the VLAN. */
	if (strcmp(link->kind, "vlan") != 0 || link->iflink_nsid >= 0)
		return;
	attributes_nested(info[IFLA_INFO_DATA], vlan, IFLA_VLAN_MAX);
	if (!vlan[IFLA_VLAN_ID] || !vlan[IFLA_VLAN_PROTOCOL])
		return;
	link->lower = link->iflink;
	link->vlan.id = mnl_attr_get_u16(vlan[IFLA_VLAN_ID]);
	link->vlan.protocol = ntohs(mnl_attr_get_u16(vlan[IFLA_VLAN_PROTOCOL]));
}

static void parse_xdp(const struct nlattr *nest, struct link_xdp *xdp)
{
	const struct nlattr *attributes[IFLA_XDP_MAX + 1];

	attributes_nested(nest, attributes, IFLA_XDP_MAX);
	xdp->native = attributes[IFLA_XDP_DRV_PROG_ID];
	xdp->program_id =
		attribute_u32(attributes[IFLA_XDP_DRV_PROG_ID] ?: attributes[IFLA_XDP_SKB_PROG_ID]);
}

void link_parse(const struct nlmsghdr *message, struct link *link)
{
	const struct nlattr *attributes[IFLA_MAX + 1];
	const struct ifinfomsg *info = attributes_of(message, sizeof(*info), attributes, IFLA_MAX);

	/* The padding too, since links are compared as memory. */
	memset(link, 0, sizeof(*link));
	link->ifindex = info->ifi_index;
	copy_text(link->name, sizeof(link->name), attributes[IFLA_IFNAME]);
	link->enabled = info->ifi_flags & IFF_UP;
	link->up = link->enabled && (info->ifi_flags & IFF_LOWER_UP);
	link->ethernet = info->ifi_type == ARPHRD_ETHER;
	link->loopback = info->ifi_flags & IFF_LOOPBACK;
	link->no_arp = info->ifi_flags & IFF_NOARP;
	link->mtu = attribute_u32(attributes[IFLA_MTU]);
	attribute_mac(attributes[IFLA_ADDRESS], link->mac);
	link->master = attribute_u32(attributes[IFLA_MASTER]);
	link->iflink = attribute_u32(attributes[IFLA_LINK]);
	link->iflink_nsid = attributes[IFLA_LINK_NETNSID]
				    ? (int)attribute_u32(attributes[IFLA_LINK_NETNSID])
				    : -1;
	link->carrier_losses = attribute_u32(attributes[IFLA_CARRIER_DOWN_COUNT]);
	parse_kind(attributes[IFLA_LINKINFO], link);
	parse_xdp(attributes[IFLA_XDP], &link->xdp);
}

/* The kernel merges the events of a short loss of carrier, which then shows only in its count. */
static void note_loss(struct link *link, const struct link *old)
{
	bool lost = old->up && (!link->up || link->carrier_losses != old->carrier_losses);

	link->lost_at = lost ? now_ms() : old->lost_at;
}

static void inherit_loss(void *item, void *old_links)
{
	const struct link *old = set_find(old_links, item);

	if (old)
		note_loss(item, old);
}

void links_inherit(struct set *links, struct set *old_links)
{
	set_each(links, inherit_loss, old_links);
}

static bool same_link(const struct link *a, const struct link *b)
{
	return !memcmp((const char *)a, (const char *)b, sizeof(*a));
}

static enum link_update replace_link(struct link *old, struct link *link)
{
	note_loss(link, old);
	if (same_link(old, link))
		return LINK_UNCHANGED;
	memcpy(&old->xdp, &link->xdp, sizeof(old->xdp));
	if (same_link(old, link))
		return LINK_XDP_CHANGED;
	memcpy(old, link, sizeof(*old));
	return LINK_CHANGED;
}

enum link_update links_update(struct set *links, const struct nlmsghdr *message)
{
	const struct ifinfomsg *info = mnl_nlmsg_get_payload(message);
	struct link *old = set_find(links, &info->ifi_index), link;

	/* A bridge reports its ports coming and going with the same message types. */
	if (info->ifi_family != AF_UNSPEC)
		return LINK_UNCHANGED;
	if (message->nlmsg_type == RTM_DELLINK) {
		if (!old)
			return LINK_UNCHANGED;
		set_delete(links, old);
		return LINK_CHANGED;
	}
	link_parse(message, &link);
	if (!old) {
		set_add(links, &link, sizeof(link));
		return LINK_CHANGED;
	}
	/* Wireless events are link messages too, with little more than a name. */
	return link.mtu ? replace_link(old, &link) : LINK_UNCHANGED;
}

const struct link *net_link_by_index(const struct net *net, int ifindex)
{
	return set_find(&net->links, &ifindex);
}

uint64_t net_link_lost_at(const struct net *net, int ifindex)
{
	const struct link *link = net_link_by_index(net, ifindex);

	return link ? link->lost_at : 0;
}

static void match_name(void *item, void *context)
{
	struct name_search *search = context;
	const struct link *link = item;

	if (!strcmp(link->name, search->name))
		search->found = link;
}

const struct link *net_link(struct net *net, const char *name)
{
	struct name_search search = { .name = name };

	set_each(&net->links, match_name, &search);
	return search.found;
}

static const char *link_problem(const struct link *link)
{
	if (!link)
		return "the interface is gone";
	if (!link->ethernet)
		return "the route's interface is not Ethernet";
	if (!link->enabled)
		return "the interface is down";
	return link->up ? NULL : "the interface has no carrier";
}

const char *links_describe(const struct net *net, int ifindex, struct next_hop *hop)
{
	const struct link *top = net_link_by_index(net, ifindex), *link = top;
	const char *problem;

	hop->vlan_count = 0;
	while (!(problem = link_problem(link)) && link->lower) {
		if (hop->vlan_count++ == ARRAY_SIZE(hop->vlans))
			return "more than two VLAN tags";
		hop->vlans[1] = hop->vlans[0];
		hop->vlans[0] = link->vlan;
		link = net_link_by_index(net, link->lower);
	}
	if (problem)
		return problem;
	hop->ifindex = link->ifindex;
	hop->mtu = top->mtu;
	memcpy(hop->source_mac, top->mac, sizeof(hop->source_mac));
	return NULL;
}

/*
 * The kernel reports a lost link or address first and then drops its IPv4 routes with no event,
 * all under one lock. A route lookup does not wait for that lock, but a question about a link does.
 */
void links_wait_for_kernel(struct net *net)
{
	union request request;
	struct ifinfomsg *info = request_start(&request, RTM_GETLINK, 0, sizeof(*info));

	info->ifi_index = LOOPBACK_IFINDEX;
	netlink_ask(&net->requests, &request, NULL, NULL);
}
