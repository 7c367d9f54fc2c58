/* Single questions to the kernel about the current namespace. They need no event loop. */
#pragma once

#include "net/kernel_route.h"

/* The path that the kernel picks for the address, as `ip route get` does; ifindex 0 for none. */
struct route_path net_path_to(const struct address *address);

/* The id by which this namespace knows the one that `fd` refers to; -1 if it has none. */
int net_nsid_of(int fd);

/* Bits of the kernel's enum netdev_xdp_act, which the headers of Linux 6.1 lack. */
#define XDP_RUNS_NATIVELY 1
#define XDP_TAKES_REDIRECTS 4
/* What the link's driver can do with XDP. -1 if the kernel does not say, as before Linux 6.3. */
int net_xdp_features(int ifindex);

/* Whether the link's clsact qdisc has any filter, on ingress or egress. True after an error. */
bool net_has_tc_filters(int ifindex);
