/* One probe: a single try at a target, with a deadline for the whole of it. */
#pragma once

#include <sys/queue.h>

#include "health/health.h"
#include "util/must.h"

struct target {
	struct health_config config; /* its port is never 0 */
	struct address backend;
	struct address vip; /* these two are zero unless via: vip */
	uint16_t backend_id;
};

/* What all probes share. */
struct prober {
	struct event_base *base;
	struct tls *tls;
	struct detours *detours;
};

enum probe_result {
	PROBE_RUNNING,
	PROBE_PASSED,
	PROBE_FAILED,
	PROBE_VOID, /* it failed on this host, which says nothing about the backend */
};

struct probe {
	struct prober *prober;
	const struct target *target;
	struct endpoint peer; /* what its socket connects to */
	struct detour *detour;
	bool first; /* of a new backend, so its result alone decides */
	enum probe_result result;
	char detail[HEALTH_DETAIL_SIZE];

	void (*done)(struct probe *probe);
	void *owner;
	TAILQ_ENTRY(probe) link; /* for the owner's use */
	bool extra;		 /* likewise */
	uint64_t began_at;

	struct event *timer;
	uint64_t deadline_ms;
	bool extended;

	struct event *socket;		    /* tcp and udp */
	struct evhttp_connection *exchange; /* http and https */
	size_t received;
	bool connected, status_passed;
};

/* `done` is called from the loop, never from here, and frees the probe. */
struct probe *probe_start(struct prober *prober, const struct target *target, bool first,
			  void (*done)(struct probe *probe), void *owner);
void probe_free(struct probe *probe);

/* For each type's own file. Only a probe's first verdict counts. */
void probe_pass(struct probe *probe);
void probe_fail(struct probe *probe, const char *format, ...) __attribute__((format(printf, 2, 3)));
void probe_fail_errno(struct probe *probe, int error);
void probe_void(struct probe *probe, const char *why);
void probe_reset_on_close(int fd);

void probe_start_tcp(struct probe *probe);
void probe_start_udp(struct probe *probe);
void probe_start_http(struct probe *probe);
void probe_stop_http(struct probe *probe);

static inline struct timeval timeval_from_ms(uint64_t ms)
{
	return (struct timeval){ .tv_sec = ms / 1000, .tv_usec = ms % 1000 * 1000 };
}

/* Whom the probe addresses: the backend, or the VIP as that backend serves it. */
static inline struct endpoint target_endpoint(const struct target *target)
{
	return (struct endpoint){ target->config.via_vip ? target->vip : target->backend,
				  target->config.port };
}
