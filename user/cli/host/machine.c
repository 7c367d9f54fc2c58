#include "cli/host/machine.h"

#include <errno.h>
#include <linux/pkt_sched.h>
#include <net/if_arp.h>
#include <stdlib.h>
#include <string.h>

#include "net/netlink.h"
#include "util/base.h"

/* IFA_PROTO, which older headers lack. It says who added an address; ours is an 'S'. */
#define ADDRESS_OWNER 11
#define OWNER_SHUNT 83
#define DUMP_TRIES 20

#define append(array, count) \
	((array) = xreallocarray(array, (count) + 1, sizeof(*(array))), &(array)[(count)++])

static int ask(union request *request, netlink_reader *read, void *context)
{
	struct netlink netlink = { 0 };
	int result = netlink_open(&netlink) ?: netlink_ask(&netlink, request, read, context);

	netlink_close(&netlink);
	return result;
}

static void take_interface(const struct nlmsghdr *message, void *context)
{
	const struct nlattr *found[IFLA_MTU + 1];
	const struct ifinfomsg *link = attributes_of(message, sizeof(*link), found, IFLA_MTU);
	struct machine *machine = context;
	struct interface interface = {
		.index = link->ifi_index,
		.flags = link->ifi_flags,
		.mtu = attribute_u32(found[IFLA_MTU]),
		.ethernet = link->ifi_type == ARPHRD_ETHER,
	};

	if (!found[IFLA_IFNAME])
		return;
	snprintf(interface.name, sizeof(interface.name), "%s",
		 mnl_attr_get_str(found[IFLA_IFNAME]));
	*append(machine->interfaces, machine->interface_count) = interface;
}

static void take_address(const struct nlmsghdr *message, void *context)
{
	const struct nlattr *found[ADDRESS_OWNER + 1];
	const struct ifaddrmsg *header =
		attributes_of(message, sizeof(*header), found, ADDRESS_OWNER);
	struct machine *machine = context;

	*append(machine->addresses, machine->address_count) = (struct own_address){
		.address = attribute_address(found[IFA_LOCAL] ?: found[IFA_ADDRESS]),
		.ifindex = header->ifa_index,
		.ours = header->ifa_index == LOOPBACK_INDEX && found[ADDRESS_OWNER] &&
			mnl_attr_get_u8(found[ADDRESS_OWNER]) == OWNER_SHUNT,
	};
}

static void take_route(const struct nlmsghdr *message, void *context)
{
	const struct nlattr *found[RTA_MULTIPATH + 1];
	const struct rtmsg *header = attributes_of(message, sizeof(*header), found, RTA_MULTIPATH);
	struct prefix prefix = { attribute_address(found[RTA_DST]), header->rtm_dst_len };
	const struct nlattr *paths = found[RTA_MULTIPATH];
	const struct rtnexthop *path = paths ? mnl_attr_get_payload(paths) : NULL;
	int left = paths ? mnl_attr_get_payload_len(paths) : 0;
	struct machine *machine = context;

	if (header->rtm_table != RT_TABLE_MAIN || header->rtm_type != RTN_UNICAST)
		return;
	prefix.address.family = header->rtm_family;
	if (found[RTA_OIF])
		*append(machine->routes, machine->route_count) =
			(struct route){ prefix, attribute_u32(found[RTA_OIF]) };
	for (; left > 0 && RTNH_OK(path, left); path = RTNH_NEXT(path)) {
		*append(machine->routes, machine->route_count) =
			(struct route){ prefix, path->rtnh_ifindex };
		left -= RTNH_ALIGN(path->rtnh_len);
	}
}

static int dump(int type, size_t header_size, netlink_reader *each, struct machine *machine)
{
	union request request;

	request_start(&request, type, NLM_F_DUMP, header_size);
	return ask(&request, each, machine);
}

int machine_read(struct machine *machine, struct error *err)
{
	int result = -EINTR;

	/* EINTR: something changed in the middle of a dump. */
	for (int tries = 0; result == -EINTR && tries < DUMP_TRIES; tries++) {
		machine_free(machine);
		result = dump(RTM_GETLINK, sizeof(struct ifinfomsg), take_interface, machine)
			 ?: dump(RTM_GETADDR, sizeof(struct ifaddrmsg), take_address, machine)
			 ?: dump(RTM_GETROUTE, sizeof(struct rtmsg), take_route, machine);
	}
	return result ? failf(err, "cannot list interfaces and routes: %s", strerror(-result)) : 0;
}

void machine_free(struct machine *machine)
{
	free(machine->interfaces);
	free(machine->addresses);
	free(machine->routes);
	memset(machine, 0, sizeof(*machine));
}

const struct interface *interface_named(const struct machine *machine, const char *name)
{
	for_each_interface(interface, machine)
		if (!strcmp(interface->name, name))
			return interface;
	return NULL;
}

const struct interface *interface_at(const struct machine *machine, int ifindex)
{
	for_each_interface(interface, machine)
		if (interface->index == ifindex)
			return interface;
	return NULL;
}

const struct interface *interface_with(const struct machine *machine, const struct address *address,
				       bool exposed)
{
	for (size_t i = 0; i < machine->address_count; i++) {
		const struct interface *interface;

		if (address_compare(&machine->addresses[i].address, address))
			continue;
		interface = interface_at(machine, machine->addresses[i].ifindex);
		if (interface && exposed == !(interface->flags & (IFF_LOOPBACK | IFF_NOARP)))
			return interface;
	}
	return NULL;
}

bool has_ipv4_address(const struct machine *machine, const struct interface *interface)
{
	for (size_t i = 0; i < machine->address_count; i++)
		if (machine->addresses[i].ifindex == interface->index &&
		    machine->addresses[i].address.family == AF_INET)
			return true;
	return false;
}

/* The routes that count are those inside the prefix, and the longest that cover all of it. */
bool routes_to(const struct machine *machine, const struct interface *interface,
	       const struct prefix *prefix)
{
	int longest = -1, longest_here = -1;

	for (size_t i = 0; i < machine->route_count; i++) {
		const struct prefix *to = &machine->routes[i].to;
		bool here = machine->routes[i].ifindex == interface->index;

		if (here && to->length > prefix->length && prefix_contains(prefix, &to->address))
			return true;
		if (to->length > prefix->length || !prefix_contains(to, &prefix->address))
			continue;
		longest = MAX(longest, to->length);
		if (here)
			longest_here = MAX(longest_here, to->length);
	}
	return longest >= 0 && longest_here == longest;
}

/* Host scope (IPv4) and deprecation (IPv6) keep the host's own connections off the VIP. */
int set_vip(const struct address *vip, bool present)
{
	const struct ifa_cacheinfo deprecated = { .ifa_prefered = 0, .ifa_valid = UINT32_MAX };
	union request request;
	struct ifaddrmsg *header = request_start(
		&request, present ? RTM_NEWADDR : RTM_DELADDR,
		NLM_F_ACK | (present ? NLM_F_CREATE | NLM_F_EXCL : 0), sizeof(*header));

	header->ifa_family = vip->family;
	header->ifa_prefixlen = 8 * address_size(vip);
	header->ifa_scope = RT_SCOPE_HOST;
	header->ifa_index = LOOPBACK_INDEX;
	request_put_address(&request, IFA_LOCAL, vip);
	mnl_attr_put_u8(&request.header, ADDRESS_OWNER, OWNER_SHUNT);
	if (vip->family == AF_INET6) {
		mnl_attr_put_u32(&request.header, IFA_FLAGS, IFA_F_NODAD | IFA_F_NOPREFIXROUTE);
		mnl_attr_put(&request.header, IFA_CACHEINFO, sizeof(deprecated), &deprecated);
	}
	return ask(&request, NULL, NULL);
}

int set_loopback(bool up)
{
	union request request;
	struct ifinfomsg *header = request_start(&request, RTM_SETLINK, NLM_F_ACK, sizeof(*header));

	header->ifi_index = LOOPBACK_INDEX;
	header->ifi_change = IFF_UP;
	header->ifi_flags = up ? IFF_UP : 0;
	return ask(&request, NULL, NULL);
}

static void note_filter(const struct nlmsghdr *message, void *found)
{
	(void)message;
	*(bool *)found = true;
}

bool has_filters(int ifindex)
{
	static const uint32_t sides[] = { TC_H_MIN_INGRESS, TC_H_MIN_EGRESS };
	bool found = false;

	for (size_t i = 0; i < ARRAY_SIZE(sides); i++) {
		union request request;
		struct tcmsg *header =
			request_start(&request, RTM_GETTFILTER, NLM_F_DUMP, sizeof(*header));

		header->tcm_ifindex = ifindex;
		header->tcm_parent = TC_H_MAKE(TC_H_CLSACT, sides[i]);
		if (ask(&request, note_filter, &found))
			return true;
	}
	return found;
}
