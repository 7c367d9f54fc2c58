/*
 * What the kernel is told of services and backends, in the model's words, and how a new daemon
 * takes up what it finds there.
 */
#pragma once

#include "model/plan.h"

struct service_rule {
	struct endpoint vip;
	uint8_t protocol;
	bool local;
	struct traits traits;
	uint32_t pool, table_size;
};

struct backend_rule {
	uint16_t id;
	struct address address;
	uint32_t pool;
	bool pool_used;
	struct backend_plan plan; /* `in_table` and `coming` are in the table, and are not kept */
	enum forward forward;
	uint16_t gue_port;
	uint16_t weight;
	bool draining, staged_only;
	bool tracked;
	bool heir; /* it takes over the entries that name its address in another pool */
	/* max-load: its bound is this fraction of the pool's open flows. 0 / 0 if it has none. */
	uint64_t share, share_of;
};

/* One for each service in force. The caller frees them. */
struct service_rule *service_rules(const struct model *model);
/* One for each member. The caller frees them. */
struct backend_rule *backend_rules(const struct revision *revision, const struct plan *plan);

struct found_backend {
	struct backend_rule rule;
	bool ended;		  /* it is listed only for its loan */
	uint32_t loan_timeout_ms; /* 0: no loan */
};

/* What an earlier daemon left in the kernel. */
struct found {
	struct service_rule *services;
	struct found_backend *backends; /* in the order of their ids */
	uint32_t *tables;		/* the pool ids that have one */
	size_t service_count, backend_count, table_count;
};

/*
 * Makes a service and a pool, with no config yet, of each service that was found, and frees the
 * other ids. Backends with no service, from a change that a crash cut short, become `ended`.
 */
void model_adopt(struct model *model, struct found *found, uint64_t now);
void found_clear(struct found *found);
