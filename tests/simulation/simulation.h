/*
 * A balancer with a fake clock, no kernel and no root. Only user/model/ is the real thing.
 *
 *   clients.c --packets--> kernel.c <--tables, rules-- daemon.c <--verdicts-- watchers.c
 *       |                                                 |                      |
 *   oracle.c <------------------ world.c: edits, faults, pauses, restarts -------+
 *
 * The oracle sees what really happens to the hosts, and where packets go. It never sees the model.
 */
#pragma once

#include "config/config.h"
#include "model/ageing.h"
#include "model/rules.h"
#include "model/table_spec.h"
#include "model/transition.h"

#define HOSTS 7
#define FLOWS 96
#define TABLE_SIZE 13
#define STEP_MS 50
#define MAX_POOLS 16 /* in the kernel at once */

#define NEIGHBOUR_REFRESH_MS 5000
#define NEIGHBOUR_MISS_MS 3000
#define NEIGHBOUR_FAIL_MS 6000

/* What stays the same through one run. */
struct settings {
	bool has_check, drop;
	uint32_t interval_ms, timeout_ms, rise, fall;
	uint32_t grace_ms, idle_ms;
};

/* What the operator edits. All services have the same backends. */
struct wish {
	bool listed[HOSTS], drained[HOSTS];
	uint32_t weights[HOSTS];
	bool on_80, on_any; /* the TCP services; there is always one for UDP */
	bool max_load;
};

enum fault {
	FAULT_NONE,
	FAULT_REFUSES, /* its check fails at once */
	FAULT_NO_ARP,  /* it answers all but ARP */
	FAULT_SILENT,
	FAULT_LINK, /* the balancer's own */
};

struct host {
	enum fault alone, shared;
	uint64_t alone_until, shared_until;
};

enum daemon_state {
	DAEMON_RUNS,
	DAEMON_PAUSED,
	DAEMON_DEAD
};

struct world {
	uint64_t seed, random, now;
	struct settings settings;
	struct wish wish; /* the last that was asked for and not refused */
	struct host hosts[HOSTS];
	bool link_down;
	uint64_t link_lost_at;
	enum daemon_state daemon_state;
	uint64_t daemon_until;
	bool daemon_gap_is_long;
	uint64_t events, packets;
	int followed_flow; /* -1 for a quiet run */
};

extern struct world world;

uint32_t draw(uint32_t below);
/* True about once in so many milliseconds. */
bool once_in(uint32_t milliseconds);
void say(const char *format, ...) __attribute__((format(printf, 1, 2)));
void fail(const char *format, ...) __attribute__((format(printf, 1, 2), noreturn));
struct address host_address(int host);
int host_of(const struct address *address);

/* world.c */
void world_begin(uint64_t seed);
/* With `calm`, no fault or edit begins. */
void world_step(bool calm);
bool host_has(int host, enum fault fault);
bool host_is_failing(int host);
/* Whether frames get to the balancer. */
bool world_carries_packets(void);
struct config *wish_to_config(const struct wish *wish);

/* watchers.c: health checks and neighbours, as the daemon sees them. */
void watchers_reset(void);
void watchers_watch(struct revision *revision);
void watchers_unwatch(const struct revision *revision);
/* Returns whether there is news. */
bool watchers_step(void);
uint64_t watchers_link_lost_at(void);
struct plan *watchers_plan(const struct model *model, const struct revision *revision);
void watchers_ask(const struct revision *revision, const struct plan *plan);

/* kernel.c */
enum packet_kind {
	PACKET_SYN,
	PACKET_DATA,
	PACKET_FIN
};

struct packet {
	int flow; /* its place in the flow table */
	uint8_t protocol;
	uint16_t port;
	uint32_t slot;
	enum packet_kind kind;
	bool finds_no_room; /* for an entry */
};

void kernel_reset(void);
/* Returns the host that gets the packet, or -1. */
int kernel_forward(const struct packet *packet);
/* For the oracle: whether such a packet may need an entry, and where it goes without one. */
bool kernel_slot_in_handover(const struct packet *packet);
int kernel_settled_host(const struct packet *packet);
bool kernel_has_service(const struct packet *packet);
/* Whether some slot would send a flow with no entry there. */
bool kernel_leads_to(int host);
bool kernel_is_settled(void);
void kernel_forget_flow(int flow);

void kernel_find(struct found *found);
void kernel_write_index(struct service_rule *rules, size_t count);
void kernel_begin_backend(uint16_t id);
void kernel_write_backend(const struct backend_rule *rule);
void kernel_end_backend(uint16_t id);
void kernel_write_loan(uint16_t id, uint32_t timeout_ms);
uint64_t kernel_packets(void *unused, uint16_t id);
uint64_t kernel_drops(void);
struct table kernel_read_table(uint32_t pool);
/* Takes the table. NULL removes the pool's. */
void kernel_swap_table(uint32_t pool, struct table *table);
struct handover_counts kernel_age_table(uint32_t pool, const struct slot_ageing *ageing);
/* Returns how many entries each backend id has left. */
const uint32_t *kernel_sweep(const struct model *model);
void kernel_forget_entry_ages(void);

/* daemon.c: what user/reconcile/ does with the model, with time passing between the steps. */
void daemon_start(const struct wish *first);
void daemon_kill(void);
void daemon_step(void);
bool daemon_is_idle(void);
bool daemon_has_started(void);
void daemon_submit(const struct wish *wish);
/* The wish that is on disk. */
const struct wish *daemon_saved_wish(void);

/* clients.c */
struct flow {
	struct packet packet;
	int host; /* -1 while it is closed */
	uint64_t next_packet, opened_at;
	uint32_t longest_pause_ms;
	uint32_t silent_ms; /* the part of its silence that counts against it */
	const char *excuse; /* why it may move, or NULL */
};

extern struct flow flows[FLOWS];
void clients_reset(void);
/* With `calm`, flows end and none begins. */
void clients_step(bool calm);

/* oracle.c */
struct tally {
	uint64_t kept;	    /* packets that had to reach the same host as the last, and did */
	uint64_t rode_out;  /* of those, after a failure of that host's */
	uint64_t excused;   /* flows that moved with a reason */
	uint64_t placed;    /* new flows whose host was checked */
	uint64_t abandoned; /* flows that had to leave a dead host, and did */
};

extern struct tally tally;
void oracle_reset(void);
void oracle_step(void);
void oracle_note_lone_fault(int host);
void oracle_note_shared_fault(enum fault fault);
void oracle_note_edit(const struct wish *before, const struct wish *after);
/* The port-80 service is about to give way to the one on any port. */
void oracle_note_merger(void);
void oracle_note_new_flow(struct flow *flow);
void oracle_note_packet(struct flow *flow, int host);
