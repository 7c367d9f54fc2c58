/* What the kernel says of the network devices of the namespace that we are in. */
#pragma once

#include <net/if.h>

#include "net/netlink.h"

struct device {
	int index, master;
	char name[IF_NAMESIZE];
	char kind[16]; /* "veth", "vlan", ...; "" for hardware */
	bool enabled;
	uint8_t mac[6];
	uint32_t mtu;
	int link;	  /* a veth's peer, or the device under a VLAN */
	int link_nsid;	  /* the namespace of that; -1 for this one */
	uint32_t prog_id; /* of its XDP program, or 0 */
	bool native;
};

struct devices {
	struct device *all;
	size_t count;
};

struct offloads {
	bool checksums, gro, lro, strips_vlans, inserts_vlans;
};

/* Returns 0 or a negative errno. The caller frees `all`. */
int devices_read(struct devices *devices);
/* NULL if there is none. */
const struct device *device_named(const struct devices *devices, const char *name);
const struct device *device_at(const struct devices *devices, int index);

struct offloads offloads_of(const struct device *device);

/* Bits of the kernel's enum netdev_xdp_act, which the headers of Linux 6.1 lack. */
#define XDP_RUNS_NATIVELY 1
#define XDP_TAKES_REDIRECTS 4
/* -1 before Linux 6.3, which cannot tell. */
int xdp_features_of(const struct device *device);

struct way {
	int ifindex; /* 0: there is no route */
	struct address gateway;
};

struct way way_to(struct netlink *netlink, const struct address *address);
