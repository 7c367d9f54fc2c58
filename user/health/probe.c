#include "health/probe.h"

#include <ctype.h>
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "health/detour.h"
#include "util/utf8.h"

/*
 * A deadline noticed this late shows that the daemon was busy, and so may have been the slow one.
 */
#define STALL_MS 100

/*
 * The verdict is delivered by the timer, since libevent's objects cannot be freed in their calls.
 */
static void conclude(struct probe *probe, enum probe_result result, const char *detail)
{
	if (probe->result != PROBE_RUNNING)
		return;
	if (result != PROBE_VOID && probe->detour && !detour_was_taken(probe->detour)) {
		result = PROBE_VOID;
		detail = "the probes' TUN device is down, or a firewall blocks it";
	}
	probe->result = result;
	snprintf(probe->detail, sizeof(probe->detail), "%s", detail);
	utf8_make_printable(probe->detail);
	event_active(probe->timer, EV_TIMEOUT, 0);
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

/* An orderly close would hold a port in TIME_WAIT for a minute after every probe. */
void probe_reset_on_close(int fd)
{
	const struct linger none = { .l_onoff = 1 };

	setsockopt(fd, SOL_SOCKET, SO_LINGER, &none, sizeof(none));
}

static void set_deadline(struct probe *probe, uint64_t ms)
{
	struct timeval delay = timeval_from_ms(ms);

	event_base_update_cache_time(probe->prober->base);
	probe->deadline_ms = now_ms() + ms;
	evtimer_add(probe->timer, &delay);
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
	} else if (config->type == HEALTH_UDP && !config->expect_size) {
		probe_pass(probe);
	} else {
		probe_fail(probe, "timed out after %u ms", config->timeout_ms);
	}
}

struct probe *probe_start(struct prober *prober, const struct target *target, bool first,
			  void (*done)(struct probe *probe), void *owner)
{
	struct probe *probe = xcalloc(1, sizeof(*probe));

	probe->prober = prober;
	probe->target = target;
	probe->peer = target_endpoint(target);
	probe->first = first;
	probe->began_at = now_ms();
	probe->done = done;
	probe->owner = owner;
	probe->timer = must(evtimer_new(prober->base, on_timer, probe));
	set_deadline(probe, target->config.timeout_ms);

	if (target->config.via_vip)
		detour_begin(probe);
	if (probe->result != PROBE_RUNNING)
		return probe;
	if (target->config.type == HEALTH_TCP)
		probe_start_tcp(probe);
	else if (target->config.type == HEALTH_UDP)
		probe_start_udp(probe);
	else
		probe_start_http(probe);
	return probe;
}

void probe_free(struct probe *probe)
{
	if (probe->exchange)
		probe_stop_http(probe);
	if (probe->socket) {
		int fd = event_get_fd(probe->socket);

		event_free(probe->socket);
		close(fd);
	}
	if (probe->detour)
		detour_end(probe->detour);
	event_free(probe->timer);
	free(probe);
}
