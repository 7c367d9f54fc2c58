#include "cli/doctor/devices.h"

#include <linux/ethtool.h>
#include <linux/genetlink.h>
#include <linux/sockios.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "util/base.h"

/* From linux/netdev.h. */
#define NETDEV_CMD_DEV_GET 1
#define NETDEV_A_DEV_IFINDEX 1
#define NETDEV_A_DEV_XDP_FEATURES 3

static void copy_text(char *to, size_t size, const struct nlattr *attribute)
{
	snprintf(to, size, "%s", attribute ? mnl_attr_get_str(attribute) : "");
}

static void add_device(const struct nlmsghdr *message, void *context)
{
	const struct nlattr *top[IFLA_MAX + 1], *about[IFLA_INFO_MAX + 1], *xdp[IFLA_XDP_MAX + 1];
	const struct ifinfomsg *info = attributes_of(message, sizeof(*info), top, IFLA_MAX);
	struct devices *devices = context;

	attributes_nested(top[IFLA_LINKINFO], about, IFLA_INFO_MAX);
	attributes_nested(top[IFLA_XDP], xdp, IFLA_XDP_MAX);

	struct device device = {
		.index = info->ifi_index,
		.master = attribute_u32(top[IFLA_MASTER]),
		.enabled = info->ifi_flags & IFF_UP,
		.mtu = attribute_u32(top[IFLA_MTU]),
		.link = attribute_u32(top[IFLA_LINK]),
		.link_nsid =
			top[IFLA_LINK_NETNSID] ? (int)attribute_u32(top[IFLA_LINK_NETNSID]) : -1,
		.prog_id = attribute_u32(xdp[IFLA_XDP_DRV_PROG_ID] ?: xdp[IFLA_XDP_SKB_PROG_ID]),
		.native = xdp[IFLA_XDP_DRV_PROG_ID],
	};

	copy_text(device.name, sizeof(device.name), top[IFLA_IFNAME]);
	copy_text(device.kind, sizeof(device.kind), about[IFLA_INFO_KIND]);
	attribute_mac(top[IFLA_ADDRESS], device.mac);
	devices->all = xreallocarray(devices->all, devices->count + 1, sizeof(device));
	devices->all[devices->count++] = device;
}

int devices_read(struct devices *devices)
{
	struct netlink netlink = { 0 };
	union request request;

	*devices = (struct devices){ 0 };
	request_start(&request, RTM_GETLINK, NLM_F_DUMP, sizeof(struct ifinfomsg));

	int result = netlink_open(&netlink) ?: netlink_ask(&netlink, &request, add_device, devices);

	netlink_close(&netlink);
	return result;
}

const struct device *device_named(const struct devices *devices, const char *name)
{
	for (size_t i = 0; i < devices->count; i++)
		if (!strcmp(devices->all[i].name, name))
			return &devices->all[i];
	return NULL;
}

const struct device *device_at(const struct devices *devices, int index)
{
	for (size_t i = 0; i < devices->count; i++)
		if (devices->all[i].index == index)
			return &devices->all[i];
	return NULL;
}

static uint32_t ask_ethtool(int fd, const struct device *device, uint32_t command)
{
	struct ethtool_value value = { .cmd = command };
	struct ifreq request = { .ifr_data = (void *)&value };

	memcpy(request.ifr_name, device->name, IF_NAMESIZE);
	return ioctl(fd, SIOCETHTOOL, &request) ? 0 : value.data;
}

struct offloads offloads_of(const struct device *device)
{
	int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	uint32_t flags = ask_ethtool(fd, device, ETHTOOL_GFLAGS);
	struct offloads offloads = {
		.checksums = ask_ethtool(fd, device, ETHTOOL_GTXCSUM),
		.gro = ask_ethtool(fd, device, ETHTOOL_GGRO),
		.lro = flags & ETH_FLAG_LRO,
		.strips_vlans = flags & ETH_FLAG_RXVLAN,
		.inserts_vlans = flags & ETH_FLAG_TXVLAN,
	};

	close(fd);
	return offloads;
}

struct generic_answer {
	uint16_t type; /* of the attribute that is wanted */
	int value;
};

static void read_generic(const struct nlmsghdr *message, void *context)
{
	const struct nlattr *attributes[CTRL_ATTR_MAX + 1], *found;
	struct generic_answer *answer = context;

	attributes_of(message, sizeof(struct genlmsghdr), attributes, CTRL_ATTR_MAX);
	found = attributes[answer->type];
	if (found && mnl_attr_get_payload_len(found) == sizeof(uint64_t))
		answer->value = mnl_attr_get_u64(found) & INT32_MAX;
	else if (found)
		answer->value = mnl_attr_get_u16(found);
}

static void start_generic(union request *request, uint16_t family, uint8_t command)
{
	struct genlmsghdr *header = request_start(request, family, 0, sizeof(*header));

	*header = (struct genlmsghdr){ .cmd = command, .version = 1 };
}

int xdp_features_of(const struct device *device)
{
	struct netlink netlink = { .socket = mnl_socket_open2(NETLINK_GENERIC, SOCK_CLOEXEC) };
	struct generic_answer family = { CTRL_ATTR_FAMILY_ID, -1 };
	struct generic_answer features = { NETDEV_A_DEV_XDP_FEATURES, -1 };
	union request request;

	start_generic(&request, GENL_ID_CTRL, CTRL_CMD_GETFAMILY);
	mnl_attr_put_strz(&request.header, CTRL_ATTR_FAMILY_NAME, "netdev");
	if (netlink.socket && !netlink_ask(&netlink, &request, read_generic, &family)) {
		start_generic(&request, family.value, NETDEV_CMD_DEV_GET);
		mnl_attr_put_u32(&request.header, NETDEV_A_DEV_IFINDEX, device->index);
		netlink_ask(&netlink, &request, read_generic, &features);
	}
	netlink_close(&netlink);
	return features.value;
}

static void read_way(const struct nlmsghdr *message, void *context)
{
	const struct nlattr *attributes[RTA_MAX + 1];
	struct way *way = context;

	attributes_of(message, sizeof(struct rtmsg), attributes, RTA_MAX);
	way->ifindex = attribute_u32(attributes[RTA_OIF]);
	way->gateway = attribute_address(attributes[RTA_GATEWAY]);
	if (attributes[RTA_VIA]) {
		const struct rtvia *via = mnl_attr_get_payload(attributes[RTA_VIA]);

		way->gateway = address_from(via->rtvia_family, via->rtvia_addr);
	}
}

struct way way_to(struct netlink *netlink, const struct address *address)
{
	struct way way = { 0 };
	union request request;
	struct rtmsg *question = request_start(&request, RTM_GETROUTE, 0, sizeof(*question));

	*question = (struct rtmsg){ .rtm_family = address->family,
				    .rtm_dst_len = 8 * address_size(address) };
	request_put_address(&request, RTA_DST, address);
	netlink_ask(netlink, &request, read_way, &way);
	return way;
}
