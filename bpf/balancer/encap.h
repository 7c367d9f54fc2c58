/* Puts the backend's link and tunnel headers before the packet, and sends it. */
#pragma once

#include "parse.h"

struct outer {
	const union ip *source, *destination;
	__u32 payload_size;
	__u32 id_df;
	__u32 flow_label;
	__u8 tos;
	__u8 protocol;
};

/* The Internet checksum of a sum of under 2^48. */
INLINE __u16 checksum_of(__u64 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

/* Whole words are built in registers: a store for each field costs more than the arithmetic. */
INLINE void write_ip(void *header, bool ipv6, const struct outer *outer)
{
	__u32 *words = header;

	if (ipv6) {
		words[0] = bpf_htonl(6 << 28 | outer->tos << 20 | outer->flow_label);
		words[1] =
			bpf_htons(outer->payload_size) | outer->protocol << 16 | TUNNEL_TTL << 24;
		*(union ip *)&words[2] = *outer->source;
		*(union ip *)&words[6] = *outer->destination;
		return;
	}

	__u32 first =
		0x45 | outer->tos << 8 | bpf_htonl(outer->payload_size + sizeof(struct iphdr));
	__u32 third = TUNNEL_TTL | outer->protocol << 8;
	__u32 source = outer->source->word[0], destination = outer->destination->word[0];

	words[0] = first;
	words[1] = outer->id_df;
	words[2] = third |
		   (__u32)checksum_of((__u64)first + outer->id_df + third + source + destination)
			   << 16;
	words[3] = source;
	words[4] = destination;
}

INLINE __u32 hops_size(const struct backend_record *backend, const struct decision *decision)
{
	if (!decision->hop_count || backend->forward != FORWARD_GUE)
		return 0;
	return sizeof(struct gue_hops) + decision->hop_count * (backend->ipv6 ? 16 : 4);
}

/* What the callers know, where it helps that it is a constant. */
struct shape {
	enum forward forward;
	bool ipv6;	 /* of the outer header */
	__u32 link_size; /* Ethernet and tags */
	__u32 hops_size;
};

/* Takes the packet's own link header off, and returns room for ours. */
INLINE void *write_link(struct xdp_md *ctx, const struct packet *packet,
			const struct backend_record *backend, __u32 link_size, __u32 size)
{
	int shift = packet->l3 - link_size - size;
	__u32 *macs;

	if (shift && bpf_xdp_adjust_head(ctx, shift))
		return NULL;
	macs = header_at(ctx, 0, ETH_HLEN);
	if (!macs)
		return NULL;
	*(__u64 *)macs = backend->macs_head;
	macs[2] = backend->macs_tail;
	return macs;
}

INLINE bool write_headers(struct xdp_md *ctx, const struct packet *packet,
			  const struct backend_record *backend, __u32 hash,
			  const struct shape shape)
{
	const __u32 fixed_size = tunnel_size(shape.forward, shape.ipv6);
	const __u8 inner = packet->flow.ipv6 ? IPPROTO_IPV6 : IPPROTO_IPIP;

	if (!write_link(ctx, packet, backend, shape.link_size, fixed_size + shape.hops_size))
		return false;

	__be16 *type = header_at(ctx, shape.link_size - sizeof(*type), sizeof(*type) + fixed_size);

	if (!type)
		return false;
	*type = ether_type(shape.forward == FORWARD_L2 ? packet->flow.ipv6 : shape.ipv6);
	if (shape.forward == FORWARD_L2)
		return true;

	__u32 *next = (void *)(type + 1) + ip_header_size(shape.ipv6);
	struct outer outer = {
		.source = &backend->source,
		.destination = &backend->address,
		.payload_size =
			packet->length + fixed_size + shape.hops_size - ip_header_size(shape.ipv6),
		.id_df = packet->id_df,
		.flow_label = hash & 0xfffff,
		.tos = packet->tos, /* ECN too: the normal mode of RFC 6040 */
		.protocol = inner,
	};

	if (shape.forward == FORWARD_GRE) {
		outer.protocol = IPPROTO_GRE;
		next[0] = (__u32)ether_type(packet->flow.ipv6) << 16;
	} else if (shape.forward == FORWARD_GUE) {
		outer.protocol = IPPROTO_UDP;
		next[0] = bpf_htons(0xc000 | hash) | (__u32)backend->gue_port << 16;
		next[1] = bpf_htons(outer.payload_size);
		next[2] = shape.hops_size / 4 | inner << 8;
	}
	write_ip(type + 1, shape.ipv6, &outer);
	return true;
}

/* One copy of write_headers() for each mode and family, so that each has fixed offsets. */
INLINE bool encapsulate(struct xdp_md *ctx, const struct packet *packet,
			const struct backend_record *backend, __u32 hash, __u32 link_size,
			__u32 hops)
{
#define WRITE(forward, ipv6) \
	write_headers(ctx, packet, backend, hash, (struct shape){ forward, ipv6, link_size, hops })
	__u8 forward = backend->forward;

	if (likely(forward == FORWARD_IPIP))
		return backend->ipv6 ? WRITE(FORWARD_IPIP, true) : WRITE(FORWARD_IPIP, false);
	if (forward == FORWARD_L2)
		return WRITE(FORWARD_L2, false);
	if (forward == FORWARD_GUE)
		return backend->ipv6 ? WRITE(FORWARD_GUE, true) : WRITE(FORWARD_GUE, false);
	return backend->ipv6 ? WRITE(FORWARD_GRE, true) : WRITE(FORWARD_GRE, false);
#undef WRITE
}

/*
 * A switch floods frames for a MAC that it has forgotten. With l2, two balancers on one link would
 * send such a frame to each other for ever.
 */
INLINE bool is_already_forwarded(const struct xdp_md *ctx, const struct backend_record *backend)
{
	if (backend->forward != FORWARD_L2)
		return false;

	const __u64 *macs = header_at(ctx, 0, sizeof(*macs));

	return macs && !((*macs ^ backend->macs_head) << 16);
}

INLINE void count_packet(__u16 id, __u32 length)
{
	__u32 number = id / COUNTER_GROUP;
	struct counter_group *group = bpf_map_lookup_elem(&counters, &number);

	if (group) {
		group->of[id % COUNTER_GROUP].packets++;
		group->of[id % COUNTER_GROUP].bytes += length;
	}
}

INLINE int transmit(const struct xdp_md *ctx, const struct backend_record *backend)
{
	__u32 ifindex = backend->ifindex;

	if (likely(!ifindex) || ifindex == ctx->ingress_ifindex)
		return XDP_TX;
	return bpf_redirect(ifindex, 0);
}

STAGE write_hops(struct xdp_md *ctx, const struct decision *decision, __u32 offset)
{
	if (!decision)
		return -1;

	struct gue_hops hops = { .version = GUE_HOPS_VERSION, .count = decision->hop_count };
	__u32 size = shared.backends[decision->backend].ipv6 ? 16 : 4;
	long failed = bpf_xdp_store_bytes(ctx, offset, &hops, sizeof(hops));

	for (__u32 i = 0; i < GUE_MAX_HOPS && i < decision->hop_count; i++)
		failed |= bpf_xdp_store_bytes(ctx, offset + sizeof(hops) + i * size,
					      &shared.backends[decision->hops[i]].address,
					      bounded_size(size, 16));
	return failed;
}

/* The general form, with VLAN tags and hops. */
STAGE rewrite(struct xdp_md *ctx, const struct packet *packet, const struct decision *decision)
{
	if (!packet || !decision)
		return DROP_NO_HEADROOM;

	const struct backend_record *backend = &shared.backends[decision->backend];
	__u32 tags = backend->vlan_count * VLAN_SIZE;
	__u32 hops = hops_size(backend, decision);

	if (!encapsulate(ctx, packet, backend, decision->hash, ETH_HLEN + tags, hops))
		return DROP_NO_HEADROOM;
	if (tags && bpf_xdp_store_bytes(ctx, 2 * ETH_ALEN, shared.extras[decision->backend].vlans,
					bounded_size(tags, 8)))
		return DROP_NO_HEADROOM;
	if (hops &&
	    write_hops(ctx, decision, ETH_HLEN + tags + tunnel_size(FORWARD_GUE, backend->ipv6)))
		return DROP_NO_HEADROOM;
	return GO_ON;
}
