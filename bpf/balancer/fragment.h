/* Only a datagram's first piece has ports. The others go where it went. */
#pragma once

#include "steer.h"

/* Long enough for any burst, and short enough that a sender's 16-bit ids rarely come round. */
#define DATAGRAM_LIFETIME_NS 2000000000ULL

struct datagram {
	union ip client, vip;
	__u32 id;
	__u32 ipv6;
};

struct datagram_route {
	__u64 time;
	__u32 hash, slot;
	__u16 backend; /* 0: the first piece was not for a service */
	__u16 serial;
	__u32 result; /* of the first piece */
	__u16 hops[GUE_MAX_HOPS];
	__u32 hop_count;
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 32768);
	__type(key, struct datagram);
	__type(value, struct datagram_route);
} datagrams SEC(".maps");

INLINE struct datagram datagram_of(const struct packet *packet)
{
	return (struct datagram){ packet->flow.client, packet->flow.vip, packet->fragment_id,
				  packet->flow.ipv6 };
}

STAGE remember_datagram(const struct packet *packet, const struct decision *decision, int result)
{
	if (!packet || !decision || !vip_flags(packet))
		return 0;

	struct datagram key = datagram_of(packet);
	struct datagram_route route = {
		.time = bpf_ktime_get_ns(),
		.hash = decision->hash,
		.slot = decision->slot,
		.backend = decision->backend,
		.serial = shared.backends[decision->backend].serial,
		.result = result,
		.hop_count = decision->hop_count,
	};

	__builtin_memcpy(route.hops, decision->hops, sizeof(route.hops));
	return bpf_map_update_elem(&datagrams, &key, &route, BPF_ANY);
}

/* Goes on with no backend if the first piece has not been seen. */
STAGE follow_first_piece(const struct packet *packet, struct decision *decision)
{
	if (!packet || !decision || !vip_flags(packet))
		return NOT_OURS;
	if (!is_transport(packet->flow.protocol) &&
	    !(packet->flow.ipv6 && is_extension(packet->flow.protocol)))
		return NOT_OURS;

	struct datagram key = datagram_of(packet);
	const struct datagram_route *route = bpf_map_lookup_elem(&datagrams, &key);

	if (!route || bpf_ktime_get_ns() - route->time > DATAGRAM_LIFETIME_NS)
		return GO_ON;
	if (route->result)
		return route->result;

	__u16 id = route->backend;
	const struct backend_record *backend = &shared.backends[id];

	if (backend->serial != route->serial || !(backend->flags & BACKEND_USABLE))
		return DROP_NO_BACKEND;
	decision->service = backend->service;
	decision->hash = route->hash;
	decision->slot = route->slot;
	decision->backend = id;
	decision->why = WHY_FRAGMENT;
	decision->hop_count = route->hop_count;
	__builtin_memcpy(decision->hops, route->hops, sizeof(route->hops));
	return GO_ON;
}
