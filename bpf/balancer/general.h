/* The general path: any packet, any slot, any backend. The fast path is a shortcut through it. */
#pragma once

#include "fragment.h"
#include "icmp.h"
#include "sample.h"
#include "trace.h"

INLINE int count_drop(__u64 reason)
{
	struct cpu_state *cpu = this_cpu();

	opaque(reason);
	if (cpu && reason < DROP_COUNT)
		cpu->drops[reason]++;
	return XDP_DROP;
}

/* A malformed packet is ours to drop if it is for a VIP, and not plainly for something else. */
INLINE bool is_for_a_service(const struct packet *packet, struct decision *decision, int fault)
{
	if (packet->has_ports)
		return choose_by_ports(packet, decision) == GO_ON;
	if (fault == DROP_MALFORMED_L4)
		return vip_flags(packet) &
		       (packet->flow.protocol == IPPROTO_TCP ? VIP_HAS_TCP : VIP_HAS_UDP);
	return vip_flags(packet);
}

/* Most packets here are common ones on a slot in handover. This spares them three calls. */
INLINE bool choose_plain(const struct xdp_md *ctx, bool ipv6, struct packet *packet,
			 struct decision *decision)
{
	const __be16 *type = header_at(ctx, 2 * ETH_ALEN, sizeof(*type));
	const struct index *index = active_index();
	struct packet plain = { .has_ports = true };

	if (!type || *type != ether_type(ipv6) || !parse_plain(ctx, ETH_HLEN, ipv6, &plain) ||
	    !is_in_first_buffer(ctx, &plain))
		return false;

	const struct index_entry *service = find_service(index, &plain.flow);

	if (!service)
		return false;
	plain.l4 = plain.l3 + ip_header_size(ipv6);
	choose_service(index, service, &plain.flow, decision);
	*packet = plain;
	return true;
}

INLINE int decide(struct xdp_md *ctx, struct packet *packet, struct decision *decision)
{
	if (choose_plain(ctx, false, packet, decision) || choose_plain(ctx, true, packet, decision))
		return pick_backend(ctx, packet, decision);

	int result = parse(ctx, packet);

	if (result)
		return result != NOT_OURS && is_for_a_service(packet, decision, result) ? result
											: NOT_OURS;
	if (packet->piece == PIECE_LATER)
		result = follow_first_piece(packet, decision);
	else if (packet->flow.protocol == icmp_protocol(packet->flow.ipv6))
		result = read_icmp(ctx, packet, decision);
	else if (!packet->has_ports)
		result = NOT_OURS;
	if (!result && !decision->backend) {
		result = packet->has_ports ? choose_by_ports(packet, decision)
					   : choose_without_ports(packet, decision);
		if (!result)
			result = pick_backend(ctx, packet, decision);
	}
	if (packet->piece == PIECE_FIRST)
		remember_datagram(packet, decision, result);
	return result;
}

STAGE is_withheld(__u32 id)
{
	__u32 zero = 0;
	const struct backend_notes *all = bpf_map_lookup_elem(&notes, &zero);

	return all && all->of[(__u16)id].flags & NOTE_WITHHELD;
}

/* Returns the verdict. A packet that became a "too big" is both a drop and an XDP_TX. */
INLINE int deliver(struct xdp_md *ctx, const struct packet *packet, const struct decision *decision,
		   int *drop)
{
	const struct backend_record *backend = &shared.backends[decision->backend];
	int fits = backend->mtu - tunnel_size(backend->forward, backend->ipv6) -
		   hops_size(backend, decision);
	bool local = backend->flags & BACKEND_LOCAL;

	if (!(backend->flags & BACKEND_REACHABLE)) {
		*drop = DROP_NO_NEXT_HOP;
	} else if (unlikely(backend->flags & BACKEND_FAILED) && is_withheld(decision->backend)) {
		*drop = DROP_NO_BACKEND;
	} else if (!local && is_already_forwarded(ctx, backend)) {
		return XDP_PASS;
	} else if (!local && (int)packet->length > fits) {
		*drop = DROP_TOO_BIG;
		if (!decision->is_error && fits > 0 && say_too_big(ctx, packet, fits))
			return XDP_TX;
	} else if (!local) {
		*drop = rewrite(ctx, packet, decision);
	}
	if (*drop)
		return XDP_DROP;
	if (decision->is_error)
		count_event(EVENT_ICMP_FORWARDED);
	count_packet(decision->backend, packet->length);
	if (sampling())
		sample_packet(packet, decision->backend);
	return local ? XDP_PASS : transmit(ctx, backend);
}

STAGE balance_any(struct xdp_md *ctx)
{
	struct decision decision = { .slot = NO_SLOT };
	struct packet packet = {};
	bool traced = tracing();
	int verdict = XDP_DROP, drop = DROP_NONE;

	if (traced)
		trace_begin(ctx);

	int result = decide(ctx, &packet, &decision);

	if (result == NOT_OURS)
		return XDP_PASS;
	if (result == TURNED_AROUND)
		verdict = XDP_TX;
	else if (result == GO_ON)
		verdict = deliver(ctx, &packet, &decision, &drop);
	else
		drop = result;
	if (drop)
		count_drop(drop);
	if (traced)
		trace_end(&packet, &decision, drop);
	return verdict;
}
