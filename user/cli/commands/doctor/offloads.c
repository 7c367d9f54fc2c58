#include "cli/commands/doctor/offloads.h"

#include <linux/ethtool.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

static uint32_t ask_ethtool(int fd, const struct link *link, uint32_t command)
{
	struct ethtool_value value = { .cmd = command };
	struct ifreq request = { .ifr_data = (void *)&value };

	memcpy(request.ifr_name, link->name, IF_NAMESIZE);
	return ioctl(fd, SIOCETHTOOL, &request) ? 0 : value.data;
}

struct offloads offloads_of(const struct link *link)
{
	int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	uint32_t flags = ask_ethtool(fd, link, ETHTOOL_GFLAGS);
	struct offloads offloads = {
		.checksums = ask_ethtool(fd, link, ETHTOOL_GTXCSUM),
		.gro = ask_ethtool(fd, link, ETHTOOL_GGRO),
		.lro = flags & ETH_FLAG_LRO,
		.strips_vlans = flags & ETH_FLAG_RXVLAN,
		.inserts_vlans = flags & ETH_FLAG_TXVLAN,
	};

	close(fd);
	return offloads;
}
