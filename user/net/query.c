#include "net/query.h"

#include <linux/genetlink.h>
#include <linux/net_namespace.h>
#include <linux/pkt_sched.h>

#include "net/internal.h"
#include "util/base.h"

/* From linux/netdev.h, which the headers of Linux 6.1 lack. */
#define NETDEV_CMD_DEV_GET 1
#define NETDEV_A_DEV_IFINDEX 1
#define NETDEV_A_DEV_XDP_FEATURES 3

struct route_path net_path_to(const struct address *address)
{
	struct netlink netlink = { 0 };
	struct route route = { 0 };
	struct route_path path = { 0 };

	if (!netlink_open(&netlink))
		route_get(&netlink, address, 0, &route);
	if (route.path_count)
		path = route.paths[0];
	route_free(&route);
	netlink_close(&netlink);
	return path;
}

static void read_nsid(const struct nlmsghdr *message, void *nsid)
{
	const struct nlattr *attributes[NETNSA_MAX + 1];

	attributes_of(message, sizeof(struct rtgenmsg), attributes, NETNSA_MAX);
	*(int *)nsid = attribute_u32(attributes[NETNSA_NSID]);
}

int net_nsid_of(int fd)
{
	union request request;
	int nsid = -1;

	request_start(&request, RTM_GETNSID, 0, sizeof(struct rtgenmsg));
	mnl_attr_put_u32(&request.header, NETNSA_FD, fd);
	netlink_ask_once(&request, read_nsid, &nsid);
	return nsid;
}

static void start_generic(union request *request, uint16_t family, uint8_t command)
{
	struct genlmsghdr *header = request_start(request, family, 0, sizeof(*header));

	*header = (struct genlmsghdr){ .cmd = command, .version = 1 };
}

static void read_family_id(const struct nlmsghdr *message, void *id)
{
	const struct nlattr *attributes[CTRL_ATTR_FAMILY_ID + 1];

	attributes_of(message, sizeof(struct genlmsghdr), attributes, CTRL_ATTR_FAMILY_ID);
	if (attributes[CTRL_ATTR_FAMILY_ID])
		*(uint16_t *)id = mnl_attr_get_u16(attributes[CTRL_ATTR_FAMILY_ID]);
}

static void read_xdp_features(const struct nlmsghdr *message, void *features)
{
	const struct nlattr *attributes[NETDEV_A_DEV_XDP_FEATURES + 1];

	attributes_of(message, sizeof(struct genlmsghdr), attributes, NETDEV_A_DEV_XDP_FEATURES);
	if (attributes[NETDEV_A_DEV_XDP_FEATURES])
		*(int *)features =
			mnl_attr_get_u64(attributes[NETDEV_A_DEV_XDP_FEATURES]) & INT32_MAX;
}

int net_xdp_features(int ifindex)
{
	struct netlink netlink = { .socket = mnl_socket_open2(NETLINK_GENERIC, SOCK_CLOEXEC) };
	union request request;
	uint16_t family = 0;
	int features = -1;

	start_generic(&request, GENL_ID_CTRL, CTRL_CMD_GETFAMILY);
	mnl_attr_put_strz(&request.header, CTRL_ATTR_FAMILY_NAME, "netdev");
	if (netlink.socket && !netlink_ask(&netlink, &request, read_family_id, &family)) {
		start_generic(&request, family, NETDEV_CMD_DEV_GET);
		mnl_attr_put_u32(&request.header, NETDEV_A_DEV_IFINDEX, ifindex);
		netlink_ask(&netlink, &request, read_xdp_features, &features);
	}
	netlink_close(&netlink);
	return features;
}

static void note_filter(const struct nlmsghdr *message __attribute__((unused)), void *found)
{
	*(bool *)found = true;
}

bool net_has_tc_filters(int ifindex)
{
	static const uint32_t sides[] = { TC_H_MIN_INGRESS, TC_H_MIN_EGRESS };
	bool found = false;

	for (size_t i = 0; i < ARRAY_SIZE(sides); i++) {
		union request request;
		struct tcmsg *header =
			request_start(&request, RTM_GETTFILTER, NLM_F_DUMP, sizeof(*header));

		header->tcm_ifindex = ifindex;
		header->tcm_parent = TC_H_MAKE(TC_H_CLSACT, sides[i]);
		if (netlink_ask_once(&request, note_filter, &found))
			return true;
	}
	return found;
}
