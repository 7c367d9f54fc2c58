/*
 * Services and backends as they live in the kernel. A change prepares a new revision of a service
 * beside the one in force, so that it can be given up without a trace.
 */
#pragma once

#include "daemon/daemon.h"
#include "dataplane/handover.h"

/* Lasts as long as some revision has it, and keeps its id, counters and flows for that long. */
struct live_backend {
	unsigned int references;
	uint16_t id;
	struct address address;
	struct address_text text;
	const struct next_hop *hop; /* NULL until a config has it, and in a dry run */
	uint64_t packets;	    /* when we last looked */
	uint32_t slots;
	uint8_t standing; /* the one that the table in force was built for */
};

enum standing {
	STANDING_REACHABLE = 1 << 0,
	STANDING_PASSED = 1 << 1, /* or it has no check */
	STANDING_FAILED = 1 << 2,
	STANDING_PENDING = 1 << 3, /* its first probe or its neighbour has not answered */
	STANDING_USABLE = 1 << 4,  /* it keeps the flows that it has */
	STANDING_ACTIVE = 1 << 5,  /* it gets new ones */
	STANDING_COMING = 1 << 6,  /* it would, under the staged config */
};

struct member {
	struct live_backend *backend;
	const struct backend_config *config, *staged; /* either may be NULL */
	const struct check *check;
	uint8_t standing;
};

struct revision {
	struct live_service *service;
	struct service_config *config; /* NULL in the revision that was found in the kernel */
	struct service_config *staged; /* NULL unless it matters to the table */
	bool all_down;
	size_t count;
	struct member members[]; /* the config's backends in its order, then the staged ones */
};

struct live_service {
	TAILQ_ENTRY(live_service) link;
	/* What makes it the same service from one config to the next. */
	struct endpoint vip;
	uint8_t protocol;
	uint32_t table_size;

	uint32_t id;
	struct revision *revision; /* NULL until its first change is done */
	uint16_t flags;		   /* as in the index */
	bool claimed;		   /* by the change that is being prepared */

	struct handover_counts slots;
	uint64_t digest, rebuilds;
	bool all_down;
	bool warm; /* a table has been built with no backend pending */
	bool is_compact;
	bool wants_rebuild; /* to make it so, now that it has no records */
	bool cut_off;	    /* see standing.c */
	bool announced;
	/* Times from now_ms(); 0 is never. */
	uint64_t last_packet, next_ageing, reconnected, servable_since;
};

struct live_service *service_find(const struct daemon *daemon, const struct service_config *config);
struct live_service *service_by_id(const struct daemon *daemon, uint32_t id);
/* NULL when there are no ids left. It is not among the daemon's services until inserted. */
struct live_service *service_new(struct daemon *daemon, const struct service_config *config);
void service_insert(struct daemon *daemon, struct live_service *service);
void service_remove(struct daemon *daemon, struct live_service *service);

/* Starts watching next hops and health, unless it is a dry run. */
struct revision *revision_new(struct daemon *daemon, struct live_service *service,
			      struct service_config *config, struct service_config *staged,
			      bool dry_run, struct error *err);
/* Ends the backends that no other revision has. */
void revision_free(struct daemon *daemon, struct revision *revision);
struct revision *revision_allocate(struct live_service *service, size_t room);
struct member *revision_add(struct revision *revision, struct live_backend *backend);
struct live_backend *backend_new(uint16_t id, const struct address *address);

/* Members, to be found by address. The caller frees `members`. */
struct directory {
	struct member **members;
	size_t count;
};

struct directory directory_of(struct revision *revision);
struct member *directory_find(const struct directory *directory, const struct address *address);

/* Notes in last_packet whether the revision's backends have counted any since the last look. */
void revision_note_traffic(struct daemon *daemon, const struct revision *revision, uint64_t now);
/* Lets go of every service, and leaves the kernel as it is. */
void services_abandon(struct daemon *daemon);
