/* Taking the outer headers off. */
#pragma once

#include "backend/tunnel.h"

enum ecn {
	ECN_NOT_ECT,
	ECN_ECT_1,
	ECN_ECT_0,
	ECN_CE,
};

/* Both versions keep the two ECN bits in the first 16 bits of the header. */
static __always_inline __u32 ecn_shift(const struct ip *ip)
{
	return is_v4(ip) ? 0 : 4;
}

static __always_inline enum ecn ecn_of(const struct ip *ip)
{
	return ip->raw.v4.tos >> ecn_shift(ip) & ECN_CE;
}

static __always_inline long set_ecn(struct __sk_buff *skb, struct ip *ip, enum ecn ecn)
{
	struct iphdr *header = &ip->raw.v4;
	__be32 before = *(__be32 *)header;

	header->tos ^= (ecn_of(ip) ^ ecn) << ecn_shift(ip);
	/* By difference (RFC 1624), so that a checksum that was wrong stays wrong. */
	if (is_v4(ip))
		header->check =
			fold_checksum(bpf_csum_diff(&before, sizeof(before), (__be32 *)header,
						    sizeof(before), (__u16)~header->check));
	return store(skb, ip->offset, header, sizeof(*header));
}

/*
 * Before Linux 6.3 only bpf_skb_change_proto() can tell the skb of its new family. It also adds or
 * removes 20 bytes at the front, which here are outer header in any case.
 */
static __always_inline long strip_outer(struct __sk_buff *skb, const struct ip *inner)
{
	__be16 type = is_v4(inner) ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_IPV6);
	__u32 length = skb->len - (inner->offset - ETH_HLEN);

	if (skb->protocol != type &&
	    (bpf_skb_change_proto(skb, type, 0) ||
	     bpf_skb_store_bytes(skb, 2 * ETH_ALEN, &type, sizeof(type), 0)))
		return -1;
	/* What the NIC found out, its hash and "checksum is good", held for the outer packet. */
	bpf_set_hash_invalid(skb);
	return bpf_skb_adjust_room(skb, (__s32)(length - skb->len), BPF_ADJ_ROOM_MAC,
				   BPF_F_ADJ_ROOM_FIXED_GSO);
}

/* ECN follows figure 4 of RFC 6040. */
static __always_inline enum backend_counter decapsulate(struct __sk_buff *skb,
							struct tunnel *tunnel)
{
	enum ecn outer = ecn_of(&tunnel->outer), inner = ecn_of(&tunnel->inner);

	if (outer == ECN_CE && inner == ECN_NOT_ECT)
		return COUNTER_CONGESTION;
	if (((outer == ECN_CE && inner != ECN_CE) || (outer == ECN_ECT_1 && inner == ECN_ECT_0)) &&
	    set_ecn(skb, &tunnel->inner, outer))
		return COUNTER_REWRITE_FAILED;
	return strip_outer(skb, &tunnel->inner) ? COUNTER_REWRITE_FAILED : COUNTER_DECAPSULATED;
}
