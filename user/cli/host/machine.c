#include "cli/host/machine.h"

#include <errno.h>
#include <libmnl/libmnl.h>
#include <linux/pkt_sched.h>
#include <linux/rtnetlink.h>
#include <net/if_arp.h>
#include <stdlib.h>
#include <string.h>

#include "util/base.h"

/* IFA_PROTO, which older headers lack. It says who added an address; ours is an 'S'. */
#define ADDRESS_OWNER 11
#define OWNER_SHUNT 83
#define MESSAGE_SIZE 32768
#define DUMP_TRIES 20

#define append(array, count) \
	((array) = xreallocarray(array, (count) + 1, sizeof(*(array))), &(array)[(count)++])

struct request {
	_Alignas(struct nlmsghdr) char bytes[256];
	struct nlmsghdr *header;
};

/* Returns the zeroed header of the message's family. */
static void *begin(struct request *request, int type, int flags, size_t size)
{
	memset(request->bytes, 0, sizeof(request->bytes));
	request->header = mnl_nlmsg_put_header(request->bytes);
	request->header->nlmsg_type = type;
	request->header->nlmsg_flags = NLM_F_REQUEST | flags;
	return mnl_nlmsg_put_extra_header(request->header, size);
}

static int exchange(const struct request *request, mnl_cb_t each, void *context)
{
	struct mnl_socket *netlink = mnl_socket_open(NETLINK_ROUTE);
	char *answer = xcalloc(1, MESSAGE_SIZE);
	ssize_t result = -1;

	if (netlink)
		result = mnl_socket_sendto(netlink, request->header, request->header->nlmsg_len);
	while (result > 0) {
		result = mnl_socket_recvfrom(netlink, answer, MESSAGE_SIZE);
		if (result > 0)
			result = mnl_cb_run(answer, result, 0, 0, each, context);
	}
	result = result ? -errno : 0;
	if (netlink)
		mnl_socket_close(netlink);
	free(answer);
	return result;
}

static const struct nlattr *attribute(const struct nlmsghdr *message, size_t offset, int type)
{
	const struct nlattr *found;

	mnl_attr_for_each(found, message, offset)
		if (mnl_attr_get_type(found) == type)
			return found;
	return NULL;
}

static int take_interface(const struct nlmsghdr *message, void *context)
{
	const struct ifinfomsg *link = mnl_nlmsg_get_payload(message);
	const struct nlattr *name = attribute(message, sizeof(*link), IFLA_IFNAME);
	const struct nlattr *mtu = attribute(message, sizeof(*link), IFLA_MTU);
	struct machine *machine = context;
	struct interface interface = {
		.index = link->ifi_index,
		.flags = link->ifi_flags,
		.mtu = mtu ? mnl_attr_get_u32(mtu) : 0,
		.ethernet = link->ifi_type == ARPHRD_ETHER,
	};

	snprintf(interface.name, sizeof(interface.name), "%s", name ? mnl_attr_get_str(name) : "");
	*append(machine->interfaces, machine->interface_count) = interface;
	return MNL_CB_OK;
}

static int take_address(const struct nlmsghdr *message, void *context)
{
	const struct ifaddrmsg *header = mnl_nlmsg_get_payload(message);
	const struct nlattr *owner = attribute(message, sizeof(*header), ADDRESS_OWNER);
	const struct nlattr *local = attribute(message, sizeof(*header), IFA_LOCAL)
					     ?: attribute(message, sizeof(*header), IFA_ADDRESS);
	struct machine *machine = context;

	if (local && (header->ifa_family == AF_INET || header->ifa_family == AF_INET6))
		*append(machine->addresses, machine->address_count) = (struct own_address){
			.address = address_from(header->ifa_family, mnl_attr_get_payload(local)),
			.ifindex = header->ifa_index,
			.ours = owner && mnl_attr_get_u8(owner) == OWNER_SHUNT &&
				header->ifa_index == LOOPBACK_INDEX,
		};
	return MNL_CB_OK;
}

static int take_route(const struct nlmsghdr *message, void *context)
{
	const struct rtmsg *header = mnl_nlmsg_get_payload(message);
	const struct nlattr *to = attribute(message, sizeof(*header), RTA_DST);
	const struct nlattr *device = attribute(message, sizeof(*header), RTA_OIF);
	const struct nlattr *paths = attribute(message, sizeof(*header), RTA_MULTIPATH);
	struct prefix prefix = { { .family = header->rtm_family }, header->rtm_dst_len };
	const struct rtnexthop *path = paths ? mnl_attr_get_payload(paths) : NULL;
	int left = paths ? mnl_attr_get_payload_len(paths) : 0;
	struct machine *machine = context;

	if (header->rtm_table != RT_TABLE_MAIN || header->rtm_type != RTN_UNICAST ||
	    (header->rtm_family != AF_INET && header->rtm_family != AF_INET6))
		return MNL_CB_OK;
	if (to)
		prefix.address = address_from(header->rtm_family, mnl_attr_get_payload(to));
	if (device)
		*append(machine->routes, machine->route_count) =
			(struct route){ prefix, mnl_attr_get_u32(device) };
	for (; left > 0 && RTNH_OK(path, left); path = RTNH_NEXT(path)) {
		*append(machine->routes, machine->route_count) =
			(struct route){ prefix, path->rtnh_ifindex };
		left -= RTNH_ALIGN(path->rtnh_len);
	}
	return MNL_CB_OK;
}

static int dump(int type, size_t header_size, mnl_cb_t each, struct machine *machine)
{
	struct request request;

	begin(&request, type, NLM_F_DUMP, header_size);
	return exchange(&request, each, machine);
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
	*machine = (struct machine){ 0 };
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
	struct request request;
	struct ifaddrmsg *header =
		begin(&request, present ? RTM_NEWADDR : RTM_DELADDR,
		      NLM_F_ACK | (present ? NLM_F_CREATE | NLM_F_EXCL : 0), sizeof(*header));

	header->ifa_family = vip->family;
	header->ifa_prefixlen = 8 * address_size(vip);
	header->ifa_scope = RT_SCOPE_HOST;
	header->ifa_index = LOOPBACK_INDEX;
	mnl_attr_put(request.header, IFA_LOCAL, address_size(vip), vip->bytes);
	mnl_attr_put_u8(request.header, ADDRESS_OWNER, OWNER_SHUNT);
	if (vip->family == AF_INET6) {
		mnl_attr_put_u32(request.header, IFA_FLAGS, IFA_F_NODAD | IFA_F_NOPREFIXROUTE);
		mnl_attr_put(request.header, IFA_CACHEINFO, sizeof(deprecated), &deprecated);
	}
	return exchange(&request, NULL, NULL);
}

int set_loopback(bool up)
{
	struct request request;
	struct ifinfomsg *header = begin(&request, RTM_SETLINK, NLM_F_ACK, sizeof(*header));

	header->ifi_index = LOOPBACK_INDEX;
	header->ifi_change = IFF_UP;
	header->ifi_flags = up ? IFF_UP : 0;
	return exchange(&request, NULL, NULL);
}

static int note_filter(const struct nlmsghdr *message, void *found)
{
	(void)message;
	*(bool *)found = true;
	return MNL_CB_OK;
}

bool has_filters(int ifindex)
{
	static const uint32_t sides[] = { TC_H_MIN_INGRESS, TC_H_MIN_EGRESS };
	bool found = false;

	for (size_t i = 0; i < ARRAY_SIZE(sides); i++) {
		struct request request;
		struct tcmsg *header = begin(&request, RTM_GETTFILTER, NLM_F_DUMP, sizeof(*header));

		header->tcm_ifindex = ifindex;
		header->tcm_parent = TC_H_MAKE(TC_H_CLSACT, sides[i]);
		if (exchange(&request, note_filter, &found))
			return true;
	}
	return found;
}
