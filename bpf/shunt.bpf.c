// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
/* The balancer: parse, find the service, pick the backend, forward. */
#include "balancer/general.h"

char licence[] SEC("license") = "Dual BSD/GPL";

/* A verdict of the fast path's: it has left the packet, untouched, to balance_any(). */
#define NO_SHORTCUT (-1)

/* What plain_size says of a backend, for one that may be behind a VLAN tag. */
INLINE bool suits_a_trunk(const struct backend_record *backend, const struct decision *decision,
			  __u32 length)
{
	return (backend->flags & (BACKEND_REACHABLE | BACKEND_LOCAL)) == BACKEND_REACHABLE &&
	       !(decision->service_flags & SERVICE_TRACKED) &&
	       length + tunnel_size(backend->forward, backend->ipv6) <= backend->mtu;
}

/* A common packet on a settled slot. On a trunk it comes with one tag, and may leave with one. */
INLINE int balance(struct xdp_md *ctx, bool trunk, bool ipv6)
{
	const struct index *index = active_index();
	struct decision decision;
	struct packet packet;

	if (unlikely(!parse_plain(ctx, ETH_HLEN + trunk * VLAN_SIZE, ipv6, &packet)))
		return NO_SHORTCUT;

	const struct index_entry *service = find_service(index, &packet.flow);

	if (!service)
		return XDP_PASS;
	if (unlikely(tracing() || !is_in_first_buffer(ctx, &packet)))
		return NO_SHORTCUT;
	choose_service(index, service, &packet.flow, &decision);

	__u16 id = settled_owner(&decision);
	const struct backend_record *backend = &shared.backends[id];

	opaque(backend);

	__u32 tags = trunk ? ONCE(backend->vlan_count) : 0;
	bool suits = trunk ? tags <= 1 && suits_a_trunk(backend, &decision, packet.length)
			   : packet.length <= backend->plain_size;

	if (unlikely(!suits || is_already_forwarded(ctx, backend)))
		return NO_SHORTCUT;
	if (unlikely(!encapsulate(ctx, &packet, backend, decision.hash, ETH_HLEN + tags * VLAN_SIZE,
				  0)))
		return count_drop(DROP_NO_HEADROOM);

	__u32 *tag = tags ? header_at(ctx, 2 * ETH_ALEN, sizeof(*tag)) : NULL;

	if (tag)
		*tag = shared.extras[id].vlans[0];
	count_packet(id, packet.length);
	return transmit(ctx, backend);
}

STAGE balance_tagged(struct xdp_md *ctx)
{
	const __be16 *type = header_at(ctx, 2 * ETH_ALEN + VLAN_SIZE, sizeof(*type));

	if (type && *type == ether_type(false))
		return balance(ctx, true, false);
	if (type && *type == ether_type(true))
		return balance(ctx, true, true);
	return NO_SHORTCUT;
}

SEC("xdp")
int shunt(struct xdp_md *ctx)
{
	const __be16 *type = header_at(ctx, 2 * ETH_ALEN, sizeof(*type));
	int verdict = NO_SHORTCUT;

	if (unlikely(!type))
		return XDP_PASS;
	if (*type == ether_type(false))
		verdict = balance(ctx, false, false);
	else if (*type == ether_type(true))
		verdict = balance(ctx, false, true);
	else if (*type == bpf_htons(ETH_P_8021Q))
		verdict = balance_tagged(ctx);
	return verdict == NO_SHORTCUT ? balance_any(ctx) : verdict;
}

/*
 * Never attached. The daemon runs it on a health probe, whose first two bytes name a backend, to
 * get the frame that the service's traffic would be. Its section keeps `ip link set` off it.
 */
SEC("xdp.frags")
int shunt_probe(struct xdp_md *ctx)
{
	const __u16 *id = header_at(ctx, 0, sizeof(*id));
	struct decision decision = {};
	struct packet packet = {};

	if (!id)
		return XDP_DROP;
	decision.backend = *id;
	return parse(ctx, &packet) || rewrite(ctx, &packet, &decision) ? XDP_DROP : XDP_TX;
}
