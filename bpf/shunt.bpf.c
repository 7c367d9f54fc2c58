// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
/* The balancer: parse, find the service, pick the backend, forward. */
#include "balancer/general.h"

char licence[] SEC("license") = "Dual BSD/GPL";

/* A common packet on a settled slot. All else is left, untouched, to balance_any(). */
INLINE int balance(struct xdp_md *ctx, bool ipv6)
{
	const struct index *index = active_index();
	struct decision decision;
	struct packet packet;

	if (unlikely(!parse_plain(ctx, ipv6, &packet)))
		return balance_any(ctx);

	const struct service *service = find_service(index, &packet.flow);

	if (!service)
		return XDP_PASS;
	if (unlikely(tracing() || !is_in_first_buffer(ctx, &packet)))
		return balance_any(ctx);
	choose_service(index, service, &packet.flow, &decision);

	__u16 id = settled_owner(&decision);
	const struct backend *backend = &shared.backends[id];

	opaque(backend);
	if (unlikely(packet.length > backend->plain_size || is_already_forwarded(ctx, backend)))
		return balance_any(ctx);
	if (unlikely(!encapsulate(ctx, &packet, backend, decision.hash, ETH_HLEN, 0)))
		return count_drop(DROP_NO_HEADROOM);
	count_packet(id, packet.length);
	return transmit(ctx, backend);
}

SEC("xdp")
int shunt(struct xdp_md *ctx)
{
	const __be16 *type = header_at(ctx, 2 * ETH_ALEN, sizeof(*type));

	if (unlikely(!type))
		return XDP_PASS;
	if (*type == ether_type(false))
		return balance(ctx, false);
	if (*type == ether_type(true))
		return balance(ctx, true);
	return balance_any(ctx);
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
