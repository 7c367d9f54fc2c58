/*
 * What the files of net/ share. A watched address has a route, the route has paths, and each path
 * leads to a neighbour, which other paths may share. One live path gives the address's next hop.
 */
#pragma once

#include "net/net.h"
#include "net/netlink.h"
#include "net/queue.h"
#include "net/set.h"

struct prefix {
	struct address address;
	uint8_t length;
};

struct path {
	int ifindex;
	struct address gateway; /* none if the address is on the link */
	unsigned int weight;
	const char *problem;	     /* why it cannot be used, whatever its neighbour does */
	struct address source;	     /* none until the path is first chosen */
	struct neighbour *neighbour; /* NULL if the route or the link ruled the path out */
	struct watch *watch;
	LIST_ENTRY(path) entry; /* among the neighbour's paths */
};

struct route {
	bool local;
	const char *problem; /* why there are no paths */
	uint32_t mtu;
	struct address source; /* if the route states one */
	struct path *paths;
	size_t path_count;
};

struct neighbour {
	struct address address;
	int ifindex;
	uint16_t state; /* NUD_*, as far as we know */
	bool known;	/* `mac` is the last answer, and no search has failed since */
	uint8_t mac[6];
	const char *problem; /* why it is not known; NULL during the first search */
	bool managed;	     /* someone else keeps the kernel's entry */
	bool refused;	     /* the kernel refused our last request to ask for it */
	uint64_t asked_at;   /* when the open question was last known to be open; 0 if none is */
	uint64_t answered_at, missed_at;
	uint64_t
		wanted_since; /* net_ask() waits for an answer this recent; 0 if it does not wait */
	LIST_HEAD(, path) paths;
	struct job job;
};

enum net_queue {
	QUEUE_SWEEP,   /* gathers a burst of changes, then finds the watches that it may concern */
	QUEUE_LOOK_UP, /* watches whose route may have changed */
	QUEUE_CHOOSE,  /* watches with a neighbour that has changed */
	QUEUE_ASK,     /* neighbours to ask for at once */
	QUEUE_RETRY,   /* neighbours without a valid entry */
	QUEUE_REFRESH, /* the other neighbours */
	QUEUE_RELOAD,
	QUEUE_REPAIR,
	QUEUE_REPORT,
	QUEUE_COUNT,
};

struct net {
	struct netlink requests, events;
	struct event *readable;

	struct set links, addresses, watches, neighbours, announcements;
	struct queue queues[QUEUE_COUNT];
	struct job sweep, reload, repair, report;

	/* Where routes have changed since the last sweep. */
	struct prefix stale[32];
	size_t stale_count;
	bool all_stale;

	bool warned_table_full;
	uint64_t announce_round;

	void (*changed)(void *context);
	void *context;
	uint64_t report_by; /* 0 if there is nothing to report */
};

/* net.c */
void net_report_change(struct net *net);

/* links.c and addresses.c. An update returns whether it changed the set. */
int links_compare(const void *a, const void *b);
void links_request(union request *request);
bool links_update(struct set *links, const struct nlmsghdr *message);
/* Carries the times of losses over from the set that a fresh dump replaces. */
void links_inherit(struct set *links, struct set *old_links);
/* Fills in the device, tags, source MAC and MTU, or returns why frames cannot leave this way. */
const char *links_describe(const struct net *net, int ifindex, struct next_hop *hop);
void links_wait_for_changes(struct net *net);

int addresses_compare(const void *a, const void *b);
void addresses_request(union request *request);
bool addresses_update(struct set *addresses, const struct nlmsghdr *message);

/* routes.c. A lookup fails only if the kernel gave no verdict; the caller frees `paths`. */
int route_look_up(struct netlink *netlink, const struct address *address, struct route *route);
/* The source that the kernel picks; on that device, unless ifindex is 0. */
struct address route_source(struct netlink *netlink, const struct address *address, int ifindex);
/* Returns the message's header, and the route's destination and table. */
const struct rtmsg *route_identify(const struct nlmsghdr *message, struct prefix *prefix,
				   uint32_t *table);

/* neighbours.c */
int neighbours_compare(const void *a, const void *b);
void neighbour_join(struct net *net, struct path *path, const struct address *address);
void neighbour_leave(struct net *net, struct path *path);
void neighbour_tend(void *context, void *subject);
void neighbour_ask(struct net *net, struct neighbour *neighbour, uint64_t since);
uint64_t neighbour_answered_at(const struct neighbour *neighbour);
void neighbours_update(struct net *net, const struct nlmsghdr *message);
void neighbours_recheck(struct net *net);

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
int announcements_load(struct net *net);
void announcement_removed(struct net *net, uint32_t table, const struct address *address);
void announcements_recheck(struct net *net);
void announcements_repair(void *context, void *subject);
