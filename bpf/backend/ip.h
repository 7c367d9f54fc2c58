/*
 * IPv4 and IPv6 headers, read into one form. Headers are copied out and never pulled, so an skb
 * may be split anywhere, and one that is not ours stays exactly as it was.
 */
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include "backend/maps.h"

#define IP_MORE_FRAGMENTS 0x2000
#define IP_FRAGMENT_OFFSET 0x1fff
#define FAMILY_INET 2
#define FAMILY_INET6 10

struct ip {
	union {
		struct iphdr v4;
		struct ipv6hdr v6;
	} raw;
	struct backend_address source, destination;
	__u32 offset;  /* of the header, in the frame */
	__u32 payload; /* the offset of what follows the header */
	__u32 end;     /* where the header says that the packet ends */
	__u32 protocol;
};

static __always_inline bool is_v4(const struct ip *ip)
{
	return ip->source.version == 4;
}

static __always_inline __u32 address_size(const struct ip *ip)
{
	return is_v4(ip) ? sizeof(ip->raw.v4.saddr) : sizeof(ip->raw.v6.saddr);
}

static __always_inline bool same_address(const struct backend_address *a,
					 const struct backend_address *b)
{
	return !((a->words[0] ^ b->words[0]) | (a->words[1] ^ b->words[1]) |
		 (a->words[2] ^ b->words[2]) | (a->words[3] ^ b->words[3]));
}

static __always_inline __u32 version_of_ethertype(__be16 type)
{
	return type == bpf_htons(ETH_P_IP) ? 4 : type == bpf_htons(ETH_P_IPV6) ? 6 : 0;
}

static __always_inline __u32 version_of_protocol(__u8 protocol)
{
	return protocol == IPPROTO_IPIP ? 4 : protocol == IPPROTO_IPV6 ? 6 : 0;
}

/* False if there is no whole fixed header of that version at the offset. */
static __always_inline bool read_ip(struct __sk_buff *skb, __u32 offset, __u32 version,
				    struct ip *ip)
{
	__u32 length;

	*ip = (struct ip){ .offset = offset };
	ip->source.version = ip->destination.version = version;
	if (version == 4) {
		if (bpf_skb_load_bytes(skb, offset, &ip->raw, sizeof(ip->raw.v4)))
			return false;
		ip->source.words[0] = ip->raw.v4.saddr;
		ip->destination.words[0] = ip->raw.v4.daddr;
		ip->protocol = ip->raw.v4.protocol;
		ip->payload = offset + ip->raw.v4.ihl * 4;
		length = bpf_ntohs(ip->raw.v4.tot_len);
		ip->end = offset + length;
	} else {
		if (version != 6 || bpf_skb_load_bytes(skb, offset, &ip->raw, sizeof(ip->raw.v6)))
			return false;
		__builtin_memcpy(ip->source.words, &ip->raw.v6.saddr, sizeof(ip->source.words));
		__builtin_memcpy(ip->destination.words, &ip->raw.v6.daddr,
				 sizeof(ip->source.words));
		ip->protocol = ip->raw.v6.nexthdr;
		ip->payload = offset + sizeof(ip->raw.v6);
		length = bpf_ntohs(ip->raw.v6.payload_len);
		ip->end = ip->payload + length;
	}
	/* GRO writes a length of zero when it has merged more than the field can hold. */
	if (!length && skb->gso_size)
		ip->end = skb->len;
	return ip->raw.v4.version == version;
}

static __always_inline __u16 fold_checksum(__u32 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

/* Zero if the checksum in the header is right. The header has no options. */
static __always_inline __u16 header_checksum(struct iphdr *header)
{
	return fold_checksum(bpf_csum_diff(NULL, 0, (__be32 *)header, sizeof(*header), 0));
}

/* Keeps the checksum of the whole packet right, which some NICs hand up with the skb. */
static __always_inline long store(struct __sk_buff *skb, __u32 offset, const void *from, __u32 size)
{
	return bpf_skb_store_bytes(skb, offset, from, size, BPF_F_RECOMPUTE_CSUM);
}
