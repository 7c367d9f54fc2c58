/* Recognising a tunnel packet that is ours. */
#pragma once

#include <linux/if_packet.h>
#include <linux/udp.h>

#include "backend/ip.h"
#include "wire.h"

#define GUE_WORDS_MASK 0x1f
#define VLAN_ID_MASK 0xfff

struct gue_headers {
	struct udphdr udp;
	struct gue_header gue;
};

struct tunnel {
	struct ip outer, inner;
	struct gue_headers headers; /* zero unless it is GUE */
	struct gue_hops hops;	    /* zero unless it has private data */
};

static __always_inline __u32 hops_offset(const struct tunnel *tunnel)
{
	return tunnel->outer.payload + sizeof(tunnel->headers);
}

/* These two give the inner packet's IP version, or 0, and move the offset to that packet. */
static __always_inline __u32 read_gre(struct __sk_buff *skb, __u32 *offset)
{
	struct gre_header gre;

	if (bpf_skb_load_bytes(skb, *offset, &gre, sizeof(gre)) || gre.flags)
		return 0;
	*offset += sizeof(gre);
	return version_of_ethertype(gre.protocol);
}

static __always_inline __u32 read_gue(struct __sk_buff *skb, __u32 *offset, struct tunnel *tunnel)
{
	const struct gue_header *gue = &tunnel->headers.gue;

	if (bpf_skb_load_bytes(skb, *offset, &tunnel->headers, sizeof(tunnel->headers)) ||
	    gue->words & ~GUE_WORDS_MASK || gue->flags)
		return 0;
	*offset += sizeof(tunnel->headers);
	if (gue->words && bpf_skb_load_bytes(skb, *offset, &tunnel->hops, sizeof(tunnel->hops)))
		return 0;
	*offset += gue->words * 4;
	return version_of_protocol(gue->protocol);
}

/* A balancer sends neither options nor fragments. */
static __always_inline bool is_plain(const struct ip *ip)
{
	return !is_v4(ip) ||
	       (ip->raw.v4.ihl * 4 == sizeof(ip->raw.v4) &&
		!(ip->raw.v4.frag_off & bpf_htons(IP_MORE_FRAGMENTS | IP_FRAGMENT_OFFSET)));
}

static __always_inline bool read_tunnel(struct __sk_buff *skb, struct tunnel *tunnel)
{
	struct ip *outer = &tunnel->outer;
	__u32 offset, version;

	/* A tagged frame comes by again, on its VLAN's own interface. */
	if (skb->pkt_type != PACKET_HOST || (skb->vlan_present && skb->vlan_tci & VLAN_ID_MASK))
		return false;
	if (!read_ip(skb, ETH_HLEN, version_of_ethertype(skb->protocol), outer) || !is_plain(outer))
		return false;
	offset = outer->payload;
	if (outer->protocol == IPPROTO_UDP)
		version = read_gue(skb, &offset, tunnel);
	else if (outer->protocol == IPPROTO_GRE)
		version = read_gre(skb, &offset);
	else
		version = version_of_protocol(outer->protocol);
	return version && read_ip(skb, offset, version, &tunnel->inner);
}

/* A host that routes may carry tunnel packets for other backends of the same VIP. */
static __always_inline bool is_in_transit(struct __sk_buff *skb, const struct ip *outer)
{
	struct bpf_fib_lookup route = {
		.family = is_v4(outer) ? FAMILY_INET : FAMILY_INET6,
		.ifindex = skb->ifindex,
	};
	long result;

	__builtin_memcpy(route.ipv6_src, outer->source.words, sizeof(route.ipv6_src));
	__builtin_memcpy(route.ipv6_dst, outer->destination.words, sizeof(route.ipv6_dst));
	result = bpf_fib_lookup(skb, &route, sizeof(route), 0);
	return result != BPF_FIB_LKUP_RET_FWD_DISABLED && result != BPF_FIB_LKUP_RET_NOT_FWDED;
}

__noinline int is_ours(struct __sk_buff *skb, const struct tunnel *tunnel)
{
	const struct backend_address *vip, *sender;
	struct backend_address port = {};

	if (!tunnel)
		return false;
	vip = &tunnel->inner.destination;
	sender = &tunnel->outer.source;
	__builtin_memcpy(port.words, &tunnel->headers.udp.dest, sizeof(__be16));
	if (tunnel->outer.protocol == IPPROTO_UDP && !find_rule(RULE_GUE_PORT, vip, &port))
		return false;
	if (is_in_transit(skb, &tunnel->outer))
		return false;
	if (find_rule(RULE_FROM, vip, sender))
		return true;
	/* Another backend may only send what it has passed on. */
	if ((tunnel->hops.next || tunnel->hops.returns) && find_rule(RULE_HOPS, vip, sender))
		return true;
	if (find_rule(RULE_VIP, vip, NULL))
		count(COUNTER_UNKNOWN_SOURCE);
	return false;
}

/* The stack never sees the outer header, so its checks are made here. Padding may follow. */
static __always_inline bool is_well_formed(struct __sk_buff *skb, struct tunnel *tunnel)
{
	struct ip *outer = &tunnel->outer, *inner = &tunnel->inner;

	if (is_v4(outer) && header_checksum(&outer->raw.v4))
		return false;
	if (outer->protocol == IPPROTO_UDP &&
	    bpf_ntohs(tunnel->headers.udp.len) != outer->end - outer->payload)
		return false;
	/* Several datagrams that GRO joined at the UDP layer would pass for the first alone. */
	if (skb->gso_size && inner->end != outer->end)
		return false;
	return outer->end <= skb->len && inner->end <= outer->end && inner->payload <= inner->end &&
	       inner->payload >= inner->offset + sizeof(struct iphdr);
}

static __always_inline bool has_sound_hops(const struct tunnel *tunnel)
{
	const struct gue_hops *hops = &tunnel->hops;

	return hops->version == GUE_HOPS_VERSION && hops->count <= GUE_MAX_HOPS &&
	       hops->next <= hops->count &&
	       tunnel->headers.gue.words * 4 ==
		       sizeof(*hops) + hops->count * address_size(&tunnel->outer);
}
