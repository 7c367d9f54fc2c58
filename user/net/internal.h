/*
 * What the files of net/ share. A watched address has a route, the route has paths, and each path
 * leads to a neighbour, which other paths may share. One usable path gives the address's next hop.
 */
#pragma once

#include "net/kernel_route.h"
#include "net/net.h"
#include "net/netlink.h"
#include "net/queue.h"
#include "net/set.h"

/* IFA_PROTO, which older kernel headers lack. */
#define ADDRESS_PROTOCOL_ATTRIBUTE 11

/* One path of a watched address's route, with what we know of its state. */
struct watch_path {
	struct route_path via;
	const char *problem;	     /* why it cannot be used, whatever its neighbour does */
	struct address source;	     /* of no family until the path is first chosen */
	struct neighbour *neighbour; /* NULL if the route or the link ruled the path out */
	struct watch *watch;
	LIST_ENTRY(watch_path) entry; /* among the neighbour's paths */
};

struct neighbour {
	struct address address;
	int ifindex;
	uint16_t state; /* NUD_*, as far as we know */
	bool known;	/* `mac` is the last answer, and no search has failed since */
	uint8_t mac[6];
	const char *problem; /* why it is not known; NULL during the first search */
	bool managed;	     /* someone else maintains the kernel's entry */
	bool refused;	     /* the kernel refused our last request to ask for it */
	uint64_t asked_at; /* when the kernel was last seen to wait for an answer; 0 once it came */
	uint64_t answered_at, missed_at; /* see net_answered_at() and net_missed_at() */
	uint64_t wanted_since;		 /* net_ask() waits for an answer this recent; else 0 */
	LIST_HEAD(, watch_path) paths;
	struct work_item work;
};

enum net_queue {
	QUEUE_SWEEP,   /* waits out a burst of events, then finds the watches that they concern */
	QUEUE_LOOK_UP, /* watches whose route may have changed */
	QUEUE_CHOOSE,  /* watches with a neighbour that has changed */
	QUEUE_ASK,     /* neighbours to ask for at once */
	QUEUE_RETRY,   /* neighbours without a valid entry */
	QUEUE_REFRESH, /* the other neighbours */
	QUEUE_RELOAD,  /* another try at reading links and addresses afresh */
	QUEUE_REPAIR,  /* putting back announced routes that someone removed */
	QUEUE_REPORT,  /* the call of the `changed` hook */
	QUEUE_COUNT,
};

struct net {
	struct netlink requests, events;
	struct event *readable;

	struct set links, addresses, watches, neighbours, announcements;
	struct queue queues[QUEUE_COUNT];
	struct work_item sweep, reload, repair, report;

	/* The destinations whose routes have changed since the last sweep. */
	struct prefix stale[32];
	size_t stale_count;
	bool all_stale;

	bool warned_table_full;
	uint64_t announce_round; /* counts the calls of net_announce() */

	void (*changed)(void *context);
	void *context;
	uint64_t report_by; /* the latest time to call `changed`; 0 if there is nothing to report */
};

/* net.c */
/* Has the `changed` hook called once the work in hand is done. */
void net_schedule_report(struct net *net);

/* links.c */
enum link_update {
	LINK_UNCHANGED,
	LINK_XDP_CHANGED, /* only its XDP program, which no next hop depends on */
	LINK_CHANGED,
};

void links_request(union request *request);
void link_parse(const struct nlmsghdr *message, struct link *link);
int links_compare(const void *a, const void *b);
enum link_update links_update(struct set *links, const struct nlmsghdr *message);
/* Carries each link's `lost_at` over from the set that a fresh dump replaces. */
void links_inherit(struct set *links, struct set *old_links);
/* Fills in the hop's link, tags, source MAC and MTU, or returns why no frame can leave this way. */
const char *links_describe(const struct net *net, int ifindex, struct next_hop *hop);
/* Returns once the kernel has finished the link or address update that it last reported. */
void links_wait_for_kernel(struct net *net);

/* addresses.c */
void addresses_request(union request *request);
void link_address_parse(const struct nlmsghdr *message, struct link_address *address);
int addresses_compare(const void *a, const void *b);
/* Returns whether it changed the set. */
bool addresses_update(struct set *addresses, const struct nlmsghdr *message);

/* routes.c. Whoever has a route filled in frees it, also after a failure. */
void routes_request(union request *request);
void route_parse(const struct nlmsghdr *message, struct route *route);
void route_free(struct route *route);
/*
 * As `ip route get`: the one path and the source that the kernel picks for the address, on the
 * given link unless ifindex is 0. The route is empty if there is none.
 */
void route_get(struct netlink *netlink, const struct address *address, int ifindex,
	       struct route *route);
/*
 * As `ip route get fibmatch`: the table's own entry, with all of its paths. Unlike route_get(), it
 * ignores redirects and learned MTUs, which expire without an event. A local address has no paths;
 * for any other without paths, `problem` says why. Fails only if the kernel could not answer.
 */
int route_match(struct netlink *netlink, const struct address *address, struct route *route,
		const char **problem);

/* neighbours.c */
int neighbours_compare(const void *a, const void *b);
/* A neighbour is kept resolved for as long as some path has joined it. */
void neighbour_join(struct net *net, struct watch_path *path, const struct address *address);
void neighbour_leave(struct net *net, struct watch_path *path);
void neighbour_refresh(void *context, void *subject);
void neighbour_ask(struct net *net, struct neighbour *neighbour, uint64_t since);
uint64_t neighbour_answered_at(const struct neighbour *neighbour);
void neighbours_update(struct net *net, const struct nlmsghdr *message);
void neighbours_refresh_all(struct net *net);

/* hops.c */
int watches_compare(const void *a, const void *b);
void watch_look_up(void *context, void *subject);
void watch_choose(void *context, void *subject);
void watch_neighbour_changed(struct net *net, struct watch *watch);
/* Has the addresses in a prefix looked up again soon; NULL means all. */
void watches_mark_stale(struct net *net, const struct prefix *prefix);
void watches_sweep(void *context, void *subject);
void watches_free(struct net *net);

/* announce.c */
int announcements_compare(const void *a, const void *b);
/* Finds the routes that an earlier daemon announced. */
int announcements_load(struct net *net);
void announcement_removed(struct net *net, uint32_t table, const struct address *address);
void announcements_repair(void *context, void *subject);
/* Adds every wanted route again, since events that told of removals may have been lost. */
void announcements_rewrite(struct net *net);
