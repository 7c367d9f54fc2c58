/* The services, pools and backends that are in force, and those that a change is bringing in. */
#pragma once

#include "config/types.h"
#include "model/handover.h"
#include "model/ids.h"
#include "model/states.h"
#include "util/list.h"

#define POOL_ID_LIMIT 16384
#define BACKEND_ID_LIMIT 0xff00

/* Lasts as long as some revision has it, and keeps its id, counters and flows for that long. */
struct backend {
	unsigned int references;
	uint16_t id;
	struct address address;
	struct address_text text;
	const struct next_hop *hop; /* kept for the reconciler; the model never follows it */

	struct backend_plan plan;      /* the latest */
	struct backend_plan published; /* the one that the table in force was built for */
	bool is_new;		       /* this daemon has published no table for it yet */
	uint32_t slots;		       /* that it owns in that table */
	uint64_t packets;	       /* its counter at the last look */
};

/* A backend's place in one revision. */
struct member {
	struct backend *backend;
	const struct backend_config *config, *staged; /* either may be NULL */
	const struct check *check; /* kept for the reconciler; the model never follows it */
};

/*
 * One config of a pool. A change makes a new revision beside the one in force, so that it can be
 * given up without a trace.
 */
struct revision {
	struct pool *pool;
	struct service_config *config; /* NULL in the revision that was found in the kernel */
	struct service_config *staged; /* NULL unless second chance needs it */

	/* These matter to its first table alone. */
	struct list
		donors; /* the pools whose flows it takes over; the first one's table is its base */
	struct slot *imported;
	size_t import_count;

	size_t count;
	struct member members[]; /* the config's backends in its order, then the staged ones */
};

/* What a packet must know of a pool before it reaches the table. */
struct traits {
	bool hash_source;
	bool tracked; /* max-load: every flow has an entry */
	bool second_chance;
};

/* Backends, their table and its handovers. Each service has a pool of its own. */
struct pool {
	uint32_t id, table_size;
	struct revision *revision; /* the one in force; NULL until the pool has a table */
	struct revision *wanted;   /* the same, or the one of a change that has been decided */
	struct revision *proposed; /* of the change under way, until it is in force */
	struct pool_plan plan, published;
	bool is_donor; /* the change under way gives some of its flows to another pool */

	/* Of the table in force. */
	struct traits traits;
	struct handover_counts slots;
	uint64_t digest, rebuilds;
	uint64_t generation; /* rises with each one, so that a table built on an older is known */

	enum pool_history history;
	uint64_t last_packet; /* no earlier than the truth; UNDATED until the look after it */
	uint64_t ageing_from; /* silence before this time does not count; UINT64_MAX for none */
	uint64_t next_ageing;
};

/* What packets match, and whether the router is told of it. */
struct service {
	const struct service_config *config; /* NULL for one that was found in the kernel */
	struct endpoint vip;
	uint8_t protocol;
	struct pool *pool;
	bool local; /* this host has the VIP too */
	bool announced;
	uint64_t servable_since; /* 0 while it is not */
};

/*
 * A backend whose flow entries another pool may take over, which happens at each flow's next
 * packet. Until then the entries stay, and so does the id, even if the backend has ended.
 */
struct loan {
	uint16_t backend;
	uint32_t idle_timeout_ms;
	uint64_t
		sweeps; /* the model's, when entries could last have been made for the other pool */
	bool ended;
};

/* Times are milliseconds on a clock that never goes back, and are never 0. */
struct model {
	struct service *services; /* in the running config's order */
	size_t service_count;
	struct pool *pools[POOL_ID_LIMIT];
	struct ids pool_ids, backend_ids;
	struct loan *loans;
	size_t loan_count;
	bool lending; /* donors are still making entries for their heirs, so no loan may end */

	/* Left for the caller to clear away in the kernel, and then to give back. */
	struct list spent;  /* revisions, for revision_free() */
	uint32_t *unlisted; /* ids of tables that no service has, for model_free_pool_id() */
	size_t unlisted_count;

	uint64_t sweeps;	 /* of the flow table; ids rest by this clock */
	uint64_t last_awake;	 /* see model_wake() */
	uint64_t watching_since; /* the daemon's start, or the end of its last pause */
	uint64_t ageing_from;	 /* as a pool's, for all of them */
	uint64_t undeliverable, undeliverable_at; /* see struct reception; when that last rose */
};

/* It has no ids to give out until model_adopt(). */
struct model *model_new(uint64_t now);
/* There must be no transition under way. */
void model_free(struct model *model);
/* Ends every service, so that all revisions are spent. */
void model_abandon(struct model *model);

/* Call it before planning or ageing, and a few times a second: it notices pauses of the daemon. */
void model_wake(struct model *model, uint64_t now);
/* NULL for an id that no pool has. */
struct pool *model_pool(const struct model *model, uint32_t id);
void model_free_pool_id(struct model *model, uint32_t id);
void model_unlist(struct model *model, uint32_t pool_id);
struct loan *model_loan(const struct model *model, uint16_t backend);
/* Starts a loan, or renews it. */
struct loan *model_lend(struct model *model, uint16_t backend, uint32_t idle_timeout_ms);
void model_free_backend_id(struct model *model, uint16_t id);

/* Pointers to services in the order of address, port and protocol. The caller frees `services`. */
struct service_directory {
	struct service **services;
	size_t count;
};

struct service_directory service_directory(struct service *services, size_t count);
struct service *service_directory_find(const struct service_directory *directory,
				       const struct endpoint *vip, uint8_t protocol);

/* Likewise for a revision's members, by address. The revision may be NULL. */
struct member_directory {
	const struct member **members;
	size_t count;
};

struct member_directory member_directory(const struct revision *revision);
const struct member *member_directory_find(const struct member_directory *directory,
					   const struct address *address);

struct revision *revision_allocate(struct pool *pool, size_t room);
struct backend *backend_new(uint16_t id, const struct address *address);
struct member *revision_add(struct revision *revision, struct backend *backend);
/* The backends that no other revision has, whose `references` is 1, end with it. */
void revision_free(struct model *model, struct revision *revision);

/* Whether its `published` says something, be it from an earlier daemon. */
static inline bool backend_was_known(const struct backend *backend)
{
	return !backend->is_new || backend_has_claim(&backend->published);
}

static inline bool takes_new_flows(const struct backend_config *config)
{
	return config && config->weight && !config->drain;
}

/* UDP has no SYN, so a failed backend that kept its old flows would get the new ones too. */
static inline bool is_udp_without_grace(const struct service_config *config)
{
	return config->protocol == IPPROTO_UDP && !config->fail_grace_ms;
}

static inline struct traits traits_of(const struct service_config *config)
{
	return (struct traits){ config->hash_source, config->max_load_permille != 0,
				config->second_chance };
}
