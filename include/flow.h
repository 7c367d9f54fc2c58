/*
 * A flow and its hashes, for the kernel and user space alike.
 *
 * flow_hash() and flow_slot() decide where every connection goes, and balancers of different
 * releases serve one VIP together. Their results must never change.
 */
#pragma once

#include <linux/types.h>
#include <stdbool.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "Shunt reads packets as little-endian words"
#endif

#define INLINE static inline __attribute__((always_inline))

/* In network order. An IPv4 address is word[0], and the rest is zero. */
union ip {
	__u64 half[2];
	__u32 word[4];
};

struct flow {
	union ip client, vip;
	__u32 ports; /* as they lie in the packet: the client's, then the service's */
	__u8 protocol;
	__u8 ipv6;
	__u16 zero;
};

struct seed {
	__u64 first, last;
};

INLINE __u64 mix(__u64 x)
{
	x *= 0x9e3779b97f4a7c15ULL;
	return x ^ x >> 32;
}

/* The VIP takes no part, so with `hash: source` a client meets one backend in like services. */
INLINE __u32 flow_hash(const struct flow *flow, bool source_only, const struct seed *seed)
{
	__u64 ports = source_only ? 0 : flow->ports;
	__u64 x = seed->first ^ flow->client.half[0];

	if (flow->ipv6)
		x = mix(mix(x) ^ flow->client.half[1]);
	return (mix(x ^ ports << 32) + seed->last) * 0xd6e8feb86659fd93ULL >> 32;
}

INLINE __u32 flow_slot(__u32 hash, __u32 table_size)
{
	return (__u64)hash * table_size >> 32;
}

/* Names a flow in the flow table. Two rounds a word keep one word from cancelling another. */
INLINE __u64 flow_key(const struct flow *flow, const struct seed *seed)
{
	__u64 x = mix(mix(seed->last ^ flow->ports ^ (__u64)flow->protocol << 32));

	if (!flow->ipv6)
		return mix(mix(x ^ flow->client.word[0] ^ (__u64)flow->vip.word[0] << 32));
	for (int i = 0; i < 2; i++) {
		x = mix(mix(x ^ flow->client.half[i]));
		x = mix(mix(x ^ flow->vip.half[i]));
	}
	return x;
}
