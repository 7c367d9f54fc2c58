/* A probe is one try of a check, with one deadline for the whole of it. */
#pragma once

#include <sys/queue.h>

#include "health/health.h"
#include "util/base.h"
#include "util/must.h"

struct vip_prober;

/* What a check probes, and how. */
struct probe_target {
	struct health_config config; /* its port is never 0 */
	struct address backend;
	struct address vip; /* these two are zero unless via: vip */
	uint16_t backend_id;
};

enum probe_result {
	PROBE_RUNNING,
	PROBE_PASSED,
	PROBE_FAILED,
	PROBE_VOID, /* it failed on this host, which says nothing about the backend */
};

struct probe {
	const struct probe_type *type;
	void *state;  /* the type's own, for this probe */
	void *shared; /* the type's own, for all its probes */

	struct event_base *base;
	const struct probe_target *target;
	struct endpoint peer;	     /* what its socket connects to */
	struct vip_probe *vip_probe; /* NULL unless its packets are forwarded to the backend */
	bool first;		     /* of a new backend, so its result alone decides */
	uint64_t began_at;
	enum probe_result result;
	char detail[HEALTH_DETAIL_SIZE];

	struct event *timer; /* for the deadline, and then to deliver the result */
	uint64_t deadline_ms;
	bool extended; /* the deadline was moved once, because the daemon had stalled */

	void (*done)(struct probe *probe);
	/* The rest is for the caller of probe_start(). */
	void *owner;
	TAILQ_ENTRY(probe) link;
	bool extra;
};

/* A type of probe. Each has a file of its own, and a line in probe_types.c. */
struct probe_type {
	const char *name;
	uint8_t protocol;  /* of its packets: IPPROTO_TCP or IPPROTO_UDP */
	size_t state_size; /* probe->state has this many bytes, which begin as zeros */

	/* Optional: they make and free probe->shared. */
	void *(*open)(struct event_base *base);
	void (*close)(void *shared);
	/* Optional: fails if a check with this config cannot run on this host. */
	int (*prepare)(void *shared, const struct health_config *config, struct error *err);

	/* Begins to talk to probe->peer. The type gives the result, then or later. */
	void (*start)(struct probe *probe);
	/* Frees what probe->state holds. It is called for every probe, even one not started. */
	void (*stop)(struct probe *probe);
	/* Optional: the deadline has passed. Unless this gives a result, the probe fails. */
	void (*timed_out)(struct probe *probe);
};

/* What all probes share: the loop, each type's shared state, and the means for via: vip. */
struct prober;

struct prober *prober_open(struct event_base *base, struct vip_prober *vip_prober);
void prober_close(struct prober *prober);
int prober_prepare(struct prober *prober, const struct health_config *config, struct error *err);

/* `done` is called from the loop, never from here, and must free the probe. */
struct probe *probe_start(struct prober *prober, const struct probe_target *target, bool first,
			  void (*done)(struct probe *probe), void *owner);
void probe_free(struct probe *probe);

/* These give a probe its result. Only the first counts, and none of them frees anything. */
void probe_pass(struct probe *probe);
void probe_fail(struct probe *probe, const char *format, ...) __attribute__((format(printf, 2, 3)));
/* The probe is void, and not failed, if the error is a shortage on this host. */
void probe_fail_errno(struct probe *probe, int error);
void probe_void(struct probe *probe, const char *why);

/* Whom the probe addresses: the backend, or the VIP as that backend serves it. */
static inline struct endpoint target_endpoint(const struct probe_target *target)
{
	return (struct endpoint){ target->config.via_vip ? target->vip : target->backend,
				  target->config.port };
}
