/* A copy of the kernel's links, and the way from a routed device down to the wire. */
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

static void parse_kind(const struct nlattr **attributes, struct link *link)
{
	const struct nlattr *info[IFLA_INFO_MAX + 1], *vlan[IFLA_VLAN_MAX + 1];

	attributes_nested(attributes[IFLA_LINKINFO], info, IFLA_INFO_MAX);
	if (info[IFLA_INFO_KIND])
		snprintf(link->kind, sizeof(link->kind), "%s",
			 mnl_attr_get_str(info[IFLA_INFO_KIND]));
	/* A VLAN whose lower device is in another namespace has to send and tag for itself. */
	if (strcmp(link->kind, "vlan") != 0 || attributes[IFLA_LINK_NETNSID])
		return;
	attributes_nested(info[IFLA_INFO_DATA], vlan, IFLA_VLAN_MAX);
	if (!vlan[IFLA_VLAN_ID] || !vlan[IFLA_VLAN_PROTOCOL])
		return;
	link->lower = attribute_u32(attributes[IFLA_LINK]);
	link->vlan.id = mnl_attr_get_u16(vlan[IFLA_VLAN_ID]);
	link->vlan.protocol = ntohs(mnl_attr_get_u16(vlan[IFLA_VLAN_PROTOCOL]));
}

static void parse_link(const struct nlmsghdr *message, struct link *link)
{
	const struct nlattr *attributes[IFLA_MAX + 1];
	const struct ifinfomsg *info = attributes_of(message, sizeof(*info), attributes, IFLA_MAX);

	memset(link, 0, sizeof(*link));
	link->ifindex = info->ifi_index;
	link->master = attribute_u32(attributes[IFLA_MASTER]);
	link->enabled = info->ifi_flags & IFF_UP;
	link->up = link->enabled && (info->ifi_flags & IFF_LOWER_UP);
	link->ethernet = info->ifi_type == ARPHRD_ETHER;
	link->mtu = attribute_u32(attributes[IFLA_MTU]);
	link->carrier_losses = attribute_u32(attributes[IFLA_CARRIER_DOWN_COUNT]);
	attribute_mac(attributes[IFLA_ADDRESS], link->mac);
	if (attributes[IFLA_IFNAME])
		snprintf(link->name, sizeof(link->name), "%s",
			 mnl_attr_get_str(attributes[IFLA_IFNAME]));
	parse_kind(attributes, link);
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

bool links_update(struct set *links, const struct nlmsghdr *message)
{
	const struct ifinfomsg *info = mnl_nlmsg_get_payload(message);
	struct link *old = set_find(links, &info->ifi_index), link;

	/* A bridge reports its ports coming and going with the same message types. */
	if (info->ifi_family != AF_UNSPEC)
		return false;
	if (message->nlmsg_type == RTM_DELLINK) {
		if (!old)
			return false;
		set_delete(links, old);
		return true;
	}
	parse_link(message, &link);
	if (old)
		note_loss(&link, old);
	/* Wireless events are link messages too, with little more than a name. */
	if (old && (!link.mtu || !memcmp((char *)old, (char *)&link, sizeof(link))))
		return false;
	if (old)
		memcpy(old, &link, sizeof(link));
	else
		set_add(links, &link, sizeof(link));
	return true;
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

static void match_name(void *record, void *context)
{
	struct name_search *search = context;
	const struct link *link = record;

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
 * The kernel reports a lost link or address first and then drops its IPv4 routes without a word,
 * all under one lock. A route lookup does not wait for that lock, but a question about a link does.
 */
void links_wait_for_changes(struct net *net)
{
	union request request;
	struct ifinfomsg *info = request_start(&request, RTM_GETLINK, 0, sizeof(*info));

	info->ifi_index = 1;
	netlink_ask(&net->requests, &request, NULL, NULL);
}
