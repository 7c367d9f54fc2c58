/* What the balancer puts on the wire and the backend program takes off. */
#pragma once

#include <linux/types.h>

enum forward {
	FORWARD_L2,
	FORWARD_IPIP,
	FORWARD_GUE,
	FORWARD_GRE,
};

#define GUE_DEFAULT_PORT 6080
#define TUNNEL_TTL 64

/* RFC 2784, with no checksum, key or sequence number. */
struct gre_header {
	__be16 flags;
	__be16 protocol; /* an EtherType */
};

/* GUE variant 0 (draft-ietf-intarea-gue). The UDP checksum before it is zero (RFC 6935). */
struct gue_header {
	__u8 words;    /* 32-bit words of private data that follow; the top three bits are zero */
	__u8 protocol; /* IPPROTO_IPIP or IPPROTO_IPV6 */
	__be16 flags;
};

/*
 * Second chance: the private data of a GUE header. `count` addresses of the outer header's family
 * follow. A backend that does not know the connection sends the packet to address number `next`,
 * having added one to it. When `next` equals `count`, the packet stays where it is.
 */
struct gue_hops {
	__u8 version;
	__u8 count;
	__u8 next;
	__u8 returns; /* 0 from a balancer; 1 once a backend has made itself the last hop */
};

#define GUE_HOPS_VERSION 1
#define GUE_MAX_HOPS 6
