/* Second chance, second half: sending a packet on to the next backend in its list. */
#pragma once

#include "backend/tunnel.h"

struct hop {
	struct backend_address address;
	__u32 index, ifindex;
};

static __always_inline __u32 hop_offset(const struct tunnel *tunnel, __u32 index)
{
	return hops_offset(tunnel) + sizeof(tunnel->hops) + index * address_size(&tunnel->outer);
}

/* The helpers want a size that the verifier knows, hence two calls in each of these. */
static __always_inline long load_hop(struct __sk_buff *skb, const struct tunnel *tunnel,
				     __u32 index, struct backend_address *hop)
{
	*hop = (struct backend_address){ .version = tunnel->outer.source.version };
	if (is_v4(&tunnel->outer))
		return bpf_skb_load_bytes(skb, hop_offset(tunnel, index), hop->words, 4);
	return bpf_skb_load_bytes(skb, hop_offset(tunnel, index), hop->words, 16);
}

static __always_inline long store_hop(struct __sk_buff *skb, const struct tunnel *tunnel,
				      __u32 index, const struct backend_address *hop)
{
	if (is_v4(&tunnel->outer))
		return store(skb, hop_offset(tunnel, index), hop->words, 4);
	return store(skb, hop_offset(tunnel, index), hop->words, 16);
}

/* Whether hop number `hop->index` is another host that may be sent to. */
__noinline int try_hop(struct __sk_buff *skb, const struct tunnel *tunnel, struct hop *hop)
{
	const struct rule_value *rule;

	if (!tunnel || !hop || load_hop(skb, tunnel, hop->index, &hop->address) ||
	    same_address(&hop->address, &tunnel->outer.destination) ||
	    find_rule(RULE_SELF, &tunnel->inner.destination, &hop->address))
		return false;
	rule = find_rule(RULE_HOPS, &tunnel->inner.destination, &hop->address);
	if (!rule) {
		count(COUNTER_UNKNOWN_HOP);
		return false;
	}
	hop->ifindex = rule->ifindex ? rule->ifindex : skb->ifindex;
	return true;
}

static __always_inline bool find_hop(struct __sk_buff *skb, const struct tunnel *tunnel,
				     struct hop *hop)
{
	for (__u32 i = 0; i < GUE_MAX_HOPS; i++) {
		hop->index = tunnel->hops.next + i;
		if (hop->index >= tunnel->hops.count)
			break;
		if (try_hop(skb, tunnel, hop))
			return true;
	}
	return false;
}

/*
 * Has the packet come back here if no other backend knows it: this host becomes the last hop, and
 * the one that was last takes the place of the hop that is being used. That does not shorten the
 * list, so it is done once for a packet.
 */
static __always_inline long queue_last(struct __sk_buff *skb, struct tunnel *tunnel, __u32 used)
{
	__u32 last = tunnel->hops.count - 1;
	struct backend_address moved;

	tunnel->hops.next = used;
	tunnel->hops.returns = 1;
	return load_hop(skb, tunnel, last, &moved) || store_hop(skb, tunnel, used, &moved) ||
	       store_hop(skb, tunnel, last, &tunnel->outer.destination);
}

/* The source becomes this host, so that filters against spoofing let the packet through. */
static __always_inline long readdress(struct __sk_buff *skb, struct ip *outer,
				      const struct backend_address *to)
{
	struct ipv6hdr *v6 = &outer->raw.v6;
	struct iphdr *v4 = &outer->raw.v4;

	if (!is_v4(outer)) {
		v6->saddr = v6->daddr;
		__builtin_memcpy(&v6->daddr, to->words, sizeof(v6->daddr));
		v6->hop_limit = TUNNEL_TTL;
		return store(skb, outer->offset, v6, sizeof(*v6));
	}
	v4->saddr = v4->daddr;
	v4->daddr = to->words[0];
	v4->ttl = TUNNEL_TTL;
	v4->check = 0;
	v4->check = header_checksum(v4);
	return store(skb, outer->offset, v4, sizeof(*v4));
}

static __always_inline enum backend_counter pass_on(struct __sk_buff *skb, struct tunnel *tunnel,
						    const struct hop *hop, bool come_back)
{
	__u32 mtu = 0;

	if (bpf_check_mtu(skb, hop->ifindex, &mtu, 0, 0))
		return COUNTER_HOP_TOO_BIG;
	tunnel->hops.next = hop->index + 1;
	tunnel->headers.udp.check = 0;
	if ((come_back && !tunnel->hops.returns && queue_last(skb, tunnel, hop->index)) ||
	    store(skb, hops_offset(tunnel), &tunnel->hops, sizeof(tunnel->hops)) ||
	    store(skb, tunnel->outer.payload, &tunnel->headers.udp, sizeof(tunnel->headers.udp)) ||
	    readdress(skb, &tunnel->outer, &hop->address))
		return COUNTER_REWRITE_FAILED;
	return COUNTER_PASSED_ON;
}
