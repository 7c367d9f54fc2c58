/* The kernel's links, routes and neighbours, followed over netlink. */
#pragma once

#include <event2/event.h>

#include "util/address.h"

enum next_hop_state {
	NEXT_HOP_PENDING, /* asked for, with no answer yet */
	NEXT_HOP_READY,
	NEXT_HOP_LOCAL, /* the address is this host's own */
	NEXT_HOP_NONE,
};

struct vlan_tag {
	uint16_t protocol, id; /* host order */
};

/* How a frame gets to one address. It stays READY while a known neighbour is being refreshed. */
struct next_hop {
	enum next_hop_state state;
	const char *problem; /* PENDING and NONE: a static phrase, such as "no route" */
	bool on_link;	     /* no gateway lies between */
	int ifindex;	     /* the device that sends frames: the one under any VLANs */
	struct vlan_tag vlans[2];
	uint8_t vlan_count; /* outermost first */
	uint8_t source_mac[6], mac[6];
	uint32_t mtu; /* of the route, or else of its device */
	struct address source;
};

struct link {
	int ifindex;
	int master; /* the bond or bridge that it belongs to, or 0 */
	bool up;    /* administratively, and with a carrier */
	bool ethernet;
	uint32_t mtu;
	char kind[16]; /* "veth", "bond", ...; "" for hardware */
	char name[16];
	bool enabled; /* administratively up */
	uint8_t mac[6];
	int lower; /* the device under a VLAN, or 0 */
	struct vlan_tag vlan;
	uint32_t carrier_losses; /* the kernel's count */
	uint64_t lost_at;	 /* see net_link_lost_at() */
};

/* Marks the routes that net_announce() makes: `ip route show table all proto 83`. */
#define NET_ROUTE_PROTOCOL 83

struct net;

/* `changed` is called from the loop, once for a batch, when a link, an address or a hop changed. */
struct net *net_open(struct event_base *base, void (*changed)(void *context), void *context,
		     struct error *err);
void net_close(struct net *net);

/*
 * Follows the way to an address until it is let go, and has its neighbour resolved and kept fresh.
 * Watchers of one address share the result. What the kernel already knows is there on return.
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
 * When the neighbour of a READY hop last left a unicast probe unanswered, which starts a search of
 * the link and calls `changed`. A later answer does not clear it. 0 if it has missed none since the
 * hop was last given up, and for a hop that is not READY.
 */
uint64_t net_missed_at(const struct next_hop *hop);
/* When the link last went down or lost its carrier. 0 if it never has, or no longer exists. */
uint64_t net_link_lost_at(const struct net *net, int ifindex);

/* NULL if there is none. Valid until the loop runs again. */
const struct link *net_link(struct net *net, const char *name);
const struct link *net_link_by_index(const struct net *net, int ifindex);
/* Whether this host has the address on one of its interfaces. Makes no system call. */
bool net_is_local(const struct net *net, const struct address *address);

/*
 * Makes our routes in a table equal one host route for each address. Routes that are already
 * right are not touched, also when an earlier daemon made them, and others' routes never are.
 * Routes that someone removes are put back. A new table empties the old one; table 0 means none.
 */
int net_announce(struct net *net, uint32_t table, const struct address *addresses, size_t count,
		 struct error *err);
/* Whether our route for the address is in the table now, be it from an earlier daemon. */
bool net_is_announced(struct net *net, uint32_t table, const struct address *address);
