#include "health/probe.h"

#include <ctype.h>
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "health/probe_types.h"
#include "health/vip_probe.h"
#include "util/timer.h"
#include "util/utf8.h"

/* A timer this late means that the daemon stalled, so the backend is given more time. */
#define STALL_MS 100

struct prober {
	struct event_base *base;
	struct vip_prober *vip_prober;
	void *shared[]; /* as probe_types */
};

/* The timer delivers the result in the loop's next turn, since the caller still uses the probe. */
static void conclude(struct probe *probe, enum probe_result result, const char *detail)
{
	if (probe->result != PROBE_RUNNING)
		return;
	if (result != PROBE_VOID && probe->vip_probe && !vip_probe_was_sent(probe->vip_probe)) {
		result = PROBE_VOID;
		detail = "the probes' TUN device is down, or a firewall blocks it";
	}
	probe->result = result;
	snprintf(probe->detail, sizeof(probe->detail), "%s", detail);
	utf8_make_printable(probe->detail);
	timer_set(probe->timer, 0);
}

void probe_pass(struct probe *probe)
{
	conclude(probe, PROBE_PASSED, "");
}

void probe_void(struct probe *probe, const char *why)
{
	conclude(probe, PROBE_VOID, why);
}

void probe_fail(struct probe *probe, const char *format, ...)
{
	char detail[HEALTH_DETAIL_SIZE];
	va_list args;

	va_start(args, format);
	vsnprintf(detail, sizeof(detail), format, args);
	va_end(args);
	conclude(probe, PROBE_FAILED, detail);
}

static bool is_shortage(int error)
{
	return error == EMFILE || error == ENFILE || error == ENOMEM || error == ENOBUFS ||
	       error == ENOSPC || error == EADDRNOTAVAIL || error == EADDRINUSE || error == EAGAIN;
}

void probe_fail_errno(struct probe *probe, int error)
{
	char detail[HEALTH_DETAIL_SIZE];

	snprintf(detail, sizeof(detail), "%s", strerror(error));
	detail[0] = tolower((unsigned char)detail[0]);
	conclude(probe, is_shortage(error) ? PROBE_VOID : PROBE_FAILED, detail);
}

static void set_deadline(struct probe *probe, uint64_t ms)
{
	event_base_update_cache_time(probe->base);
	probe->deadline_ms = now_ms() + ms;
	timer_set(probe->timer, ms);
}

static void on_timer(evutil_socket_t fd, short what, void *context)
{
	struct probe *probe = context;
	const struct health_config *config = &probe->target->config;
	int64_t late = now_ms() - probe->deadline_ms;

	(void)fd, (void)what;
	if (probe->result != PROBE_RUNNING) {
		probe->done(probe);
	} else if (late >= STALL_MS && !probe->extended) {
		probe->extended = true;
		set_deadline(probe, MIN(late, config->timeout_ms));
	} else {
		if (probe->type->timed_out)
			probe->type->timed_out(probe);
		probe_fail(probe, "timed out after %u ms", config->timeout_ms);
	}
}

struct probe *probe_start(struct prober *prober, const struct probe_target *target, bool first,
			  void (*done)(struct probe *probe), void *owner)
{
	struct probe *probe = xcalloc(1, sizeof(*probe));

	probe->type = probe_types[target->config.type];
	probe->state = xcalloc(1, probe->type->state_size);
	probe->shared = prober->shared[target->config.type];
	probe->base = prober->base;
	probe->target = target;
	probe->peer = target_endpoint(target);
	probe->first = first;
	probe->began_at = now_ms();
	probe->done = done;
	probe->owner = owner;
	probe->timer = must(evtimer_new(prober->base, on_timer, probe));
	set_deadline(probe, target->config.timeout_ms);

	if (target->config.via_vip)
		vip_probe_begin(prober->vip_prober, probe);
	if (probe->result == PROBE_RUNNING)
		probe->type->start(probe);
	return probe;
}

void probe_free(struct probe *probe)
{
	probe->type->stop(probe);
	if (probe->vip_probe)
		vip_probe_end(probe->vip_probe);
	event_free(probe->timer);
	free(probe->state);
	free(probe);
}

int prober_prepare(struct prober *prober, const struct health_config *config, struct error *err)
{
	const struct probe_type *type = probe_types[config->type];

	return type && type->prepare ? type->prepare(prober->shared[config->type], config, err) : 0;
}

struct prober *prober_open(struct event_base *base, struct vip_prober *vip_prober)
{
	struct prober *prober = xcalloc(1, sizeof(*prober) + probe_type_count * sizeof(void *));

	prober->base = base;
	prober->vip_prober = vip_prober;
	for (size_t i = 0; i < probe_type_count; i++)
		if (probe_types[i] && probe_types[i]->open)
			prober->shared[i] = probe_types[i]->open(base);
	return prober;
}

void prober_close(struct prober *prober)
{
	for (size_t i = 0; i < probe_type_count; i++)
		if (prober->shared[i])
			probe_types[i]->close(prober->shared[i]);
	free(prober);
}
