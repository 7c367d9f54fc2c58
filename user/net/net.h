/* The kernel's links, routes and neighbours, followed over netlink from an event loop. */
#pragma once

#include <event2/event.h>
#include <stddef.h>

#include "net/link.h"

enum next_hop_state {
	NEXT_HOP_PENDING, /* asked for, with no answer yet */
	NEXT_HOP_READY,
	NEXT_HOP_LOCAL, /* the address is this host's own */
	NEXT_HOP_NONE,
};

/* How a frame gets to one address. It stays READY while a known neighbour is being refreshed. */
struct next_hop {
	enum next_hop_state state;
	const char *problem; /* PENDING and NONE: a static phrase, such as "no route" */
	bool on_link;	     /* no gateway lies between */
	int ifindex;	     /* the link that sends frames: the one under any VLANs */
	struct vlan_tag vlans[2];
	uint8_t vlan_count; /* outermost first */
	uint8_t source_mac[6], mac[6];
	uint32_t mtu; /* of the route, or else of its link */
	struct address source;
};

/* Marks the routes that net_announce() makes: `ip route show table all proto 83`. */
#define NET_ROUTE_PROTOCOL 83

struct net;

/*
 * `changed` is called from the loop, once for a batch, when a link (its XDP program included), an
 * address or a hop changed.
 */
struct net *net_open(struct event_base *base, void (*changed)(void *context), void *context,
		     struct error *err);
void net_close(struct net *net);

/*
 * Returns the address's next hop, and keeps it up to date until net_unwatch(). Watchers of one
 * address share the result. If the kernel already knows the neighbour, the hop is READY at once.
 */
const struct next_hop *net_watch(struct net *net, const struct address *address);
void net_unwatch(struct net *net, const struct next_hop *hop);

/*
 * Has the hop's neighbour asked on the wire as soon as possible, unless it has answered since
 * `since` or is being asked. Repeating the call costs nothing. `changed` is called when it answers,
 * or when it turns out that it cannot be asked; without an answer the hop becomes NEXT_HOP_NONE.
 * This time and those below are on the clock of now_ms().
 */
void net_ask(struct net *net, const struct next_hop *hop, uint64_t since);
/*
 * The hop's neighbour is known to have answered at or after this time; 0 if it never has.
 * UINT64_MAX if it cannot be asked: the address is local, the entry is permanent or managed by
 * someone else, or the kernel refuses to ask (no CAP_NET_ADMIN, or a full neighbour table).
 */
uint64_t net_answered_at(const struct next_hop *hop);
/*
 * When the neighbour of a READY hop last left a unicast question unanswered, which starts a search
 * of the link and calls `changed`. A later answer does not clear it. 0 if it has missed none since
 * the hop was last given up, and for a hop that is not READY.
 */
uint64_t net_missed_at(const struct next_hop *hop);
/* When the link last went down or lost its carrier. 0 if it never has, or no longer exists. */
uint64_t net_link_lost_at(const struct net *net, int ifindex);

/* NULL if there is none. Valid until the loop runs again. */
const struct link *net_link(struct net *net, const char *name);
const struct link *net_link_by_index(const struct net *net, int ifindex);
/* Whether this host has the address on one of its links. Makes no system call. */
bool net_is_local(const struct net *net, const struct address *address);

/*
 * Keeps one host route in the table for each address, and removes every other route of ours, in any
 * table; table 0 removes all. A route that is already right stays, also if an earlier daemon made
 * it. One that someone removes is put back. Routes of other protocols are never touched.
 */
int net_announce(struct net *net, uint32_t table, const struct address *addresses, size_t count,
		 struct error *err);
/* Whether our route for the address is in the table now, also if an earlier daemon made it. */
bool net_is_announced(struct net *net, uint32_t table, const struct address *address);
