/* The maps of the backend program, which `shunt host` fills and reads. */
#pragma once

#include <linux/types.h>

/* Raise it with any change to this file, other than a new counter at the end. */
#define BACKEND_LAYOUT 1

enum rule_kind {
	RULE_VIP,      /* the VIP takes tunnel packets */
	RULE_FROM,     /* a prefix of balancers */
	RULE_HOPS,     /* a prefix of other backends, for second chance */
	RULE_GUE_PORT, /* the subject's first two bytes are a UDP port */
	RULE_SELF,     /* an address of this host that lies in a prefix of hops */
	RULE_KERNEL_KINDS
};

struct backend_address {
	__u32 version; /* 4 or 6; 0 where it is not an address */
	__be32 words[4];
};

/* The key of the trie `host_rules`. Only `subject.words` is ever matched in part. */
struct rule_key {
	__u32 bits;
	__u32 kind;
	struct backend_address vip, subject;
};

#define RULE_FIXED_BITS (8 * (__builtin_offsetof(struct rule_key, subject.words) - sizeof(__u32)))

struct rule_value {
	__u32 ifindex; /* RULE_HOPS: the way there; 0 for the way that the packet came in */
};

/* The numbers index `host_counters`, which is handed from program to program. */
#define BACKEND_COUNTERS(X)                                                                    \
	X(DECAPSULATED, "decapsulated", false, "taken out of a tunnel and kept")               \
	X(PASSED_ON, "passed_on", false, "sent to the next hop, for a second chance")          \
	X(UNKNOWN_SOURCE, "unknown_source", false, "left alone: sender not in --from, --hops") \
	X(UNKNOWN_HOP, "unknown_hop", false, "a hop was skipped: it is not in --hops")         \
	X(MALFORMED, "malformed", true, "a length or the outer checksum is wrong")             \
	X(MALFORMED_HOPS, "malformed_hops", true, "the GUE header's list of hops is wrong")    \
	X(CONGESTION, "congestion", true, "marked CE outside, but not ECN-capable inside")     \
	X(HOP_TOO_BIG, "hop_too_big", true, "it does not fit the interface to the next hop")   \
	X(REWRITE_FAILED, "rewrite_failed", true, "the kernel could not change the packet")

enum backend_counter {
#define X(id, name, is_drop, meaning) COUNTER_##id,
	BACKEND_COUNTERS(X)
#undef X
	COUNTER_COUNT
};

#define COUNTER_CAPACITY 32
