/* The kernel's links and their addresses, as net/ parses them from netlink messages. */
#pragma once

#include "util/address.h"

/* The same in every network namespace. */
#define LOOPBACK_IFINDEX 1

struct vlan_tag {
	uint16_t protocol, id; /* host order */
};

/* A network device. */
struct link {
	int ifindex;
	char name[16];
	char kind[16]; /* "veth", "bond", ...; "" for hardware */
	bool enabled;  /* administratively up */
	bool up;       /* enabled, and with a carrier */
	bool ethernet, loopback;
	bool no_arp; /* it neither sends nor answers ARP and neighbour discovery */
	uint32_t mtu;
	uint8_t mac[6];
	int master; /* the bond or bridge that it belongs to, or 0 */

	/* The kernel's "iflink": a veth's peer, or the link under a VLAN or a macvlan; else 0. */
	int iflink;
	int iflink_nsid; /* the id of the namespace that `iflink` is in; -1 for this one */
	/* For a VLAN on a link in this namespace: that link, and the tag. Else zero. */
	int lower;
	struct vlan_tag vlan;

	uint32_t carrier_losses; /* the kernel's count */
	uint64_t lost_at;	 /* see net_link_lost_at() */

	struct link_xdp {
		uint32_t program_id; /* 0 if no program is attached */
		bool native;	     /* it runs in the driver, and not as generic XDP */
	} xdp;
};

/* An address that is assigned to a link. */
struct link_address {
	struct address address;
	struct address peer; /* on a point-to-point link the far end; else `address` again */
	uint8_t prefix_length;
	int ifindex;
	uint8_t protocol; /* says who added it, as in `ip address add ... proto N` */
	bool duplicate;	  /* another host has it (IPv6's detection failed), so it is not in use */
};
