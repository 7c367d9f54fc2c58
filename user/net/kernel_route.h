/*
 * A kernel route, as net/ parses it from a netlink message. A file named route.h in this folder
 * would hide the system's <net/route.h>.
 */
#pragma once

#include <stddef.h>

#include "net/prefix.h"

/* One of a route's ways out. Only a multipath route has several. */
struct route_path {
	int ifindex;
	struct address gateway; /* of no family if the destination is on the link */
	unsigned int weight;
	bool dead;	   /* the kernel has stopped using it, as its link is down */
	bool encapsulates; /* it has a lightweight tunnel, such as MPLS */
};

struct route {
	struct prefix destination;
	uint32_t table;
	uint8_t type;	       /* RTN_* */
	uint8_t protocol;      /* says who added it */
	uint32_t mtu;	       /* 0 unless the route states one */
	struct address source; /* of no family unless the route states one */
	uint32_t nexthop_id;   /* the nexthop object that it uses, or 0 */
	struct route_path *paths;
	size_t path_count;
};
