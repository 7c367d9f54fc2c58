#include "health/detour.h"

#include <errno.h>
#include <linux/filter.h>
#include <string.h>
#include <unistd.h>

#include "health/source.h"
#include "health/tap.h"

/*
 * A backend that has lost the VIP, and is a router, would send the probe back to a balancer, where
 * another backend would answer it. This lets it reach a container, but not cross the next router.
 */
#define PROBE_TTL 2
#define REPEAT_MS 10		/* and twice as long each time */
#define LINGER_MS 100		/* for the packets that close a connection */
#define UNUSED_MS 1000		/* before the device is removed */
#define MAX_SEND (TAP_MTU - 48) /* less the IPv6 and UDP headers */

struct detour {
	struct detours *detours;
	struct detour **place;
	struct probe *probe; /* NULL while it lingers */
	struct event *timer;
	int holder;
	uint16_t backend_id;
	struct endpoint socket, stand_in; /* the ends, as the probe sees them */
	struct endpoint source, vip;	  /* and as the backend does */
	void *opening;			  /* the first packet, while it is being repeated */
	size_t opening_size;
	uint32_t repeat_ms;
};

struct detours {
	struct health_hooks hooks;
	struct tap *tap;
	struct event *unused;
	size_t holds;
	struct detour **by_port; /* by family, protocol and port; NULL until it is needed */
	uint8_t packet[SEGMENT_MAX_PACKET];
};

#define PLACES (4 << 16)

static struct detour **place_of(struct detours *detours, int family, uint8_t protocol,
				uint16_t port)
{
	if (!detours->by_port)
		detours->by_port = xcalloc(PLACES, sizeof(struct detour *));
	return &detours->by_port[(family == AF_INET6) << 17 | (protocol == IPPROTO_UDP) << 16 |
				 port];
}

static struct detour *find(struct detours *detours, const struct segment *segment)
{
	return *place_of(detours, segment->destination.address.family, segment->protocol,
			 segment->destination.port);
}

static bool same_endpoint(const struct endpoint *a, const struct endpoint *b)
{
	return a->port == b->port && !address_compare(&a->address, &b->address);
}

static size_t translate(struct detours *detours, struct segment segment,
			const struct endpoint *source, const struct endpoint *destination)
{
	segment.source = *source;
	segment.destination = *destination;
	return segment_write(&segment, PROBE_TTL, detours->packet);
}

static void wake_in(struct detour *detour, uint64_t ms)
{
	struct timeval delay = timeval_from_ms(ms);

	evtimer_add(detour->timer, &delay);
}

/*
 * Forwarding drops what it has no neighbour for, where the kernel would hold it. A new backend's is
 * still being resolved, and it should not be down for that.
 */
static void start_repeating(struct detour *detour, const void *packet, size_t size)
{
	detour->opening = memcpy(xcalloc(1, size), packet, size);
	detour->opening_size = size;
	detour->repeat_ms = REPEAT_MS;
	wake_in(detour, REPEAT_MS);
}

static void stop_repeating(struct detour *detour)
{
	free(detour->opening);
	detour->opening = NULL;
}

static void on_sent(void *context, const struct segment *segment)
{
	struct detours *detours = context;
	struct detour *detour = find(detours, segment);
	bool opens;
	size_t size;

	if (!detour || segment->error || !same_endpoint(&segment->destination, &detour->stand_in))
		return;
	opens = !detour_was_taken(detour);
	if (opens)
		detour->socket = segment->source;
	if (!same_endpoint(&segment->source, &detour->socket))
		return;
	size = translate(detours, *segment, &detour->source, &detour->vip);
	detours->hooks.forward(detours->hooks.context, detour->backend_id, detours->packet, size);
	if (opens && detour->probe && detour->probe->first)
		start_repeating(detour, detours->packet, size);
}

static void on_replied(void *context, const struct segment *segment)
{
	struct detours *detours = context;
	struct detour *detour = find(detours, segment);

	if (!detour || !detour_was_taken(detour) ||
	    !same_endpoint(&segment->source, &detour->vip) ||
	    !same_endpoint(&segment->destination, &detour->source))
		return;
	stop_repeating(detour);
	if (!segment->error)
		tap_deliver(detours->tap, detours->packet,
			    translate(detours, *segment, &detour->stand_in, &detour->socket));
	else if (detour->probe)
		probe_fail_errno(detour->probe, segment->error);
}

/*
 * This host's stack gets the replies too, and would answer them with a reset or an ICMP error. A
 * socket on their port that discards everything keeps it quiet.
 */
static int hold_port(int family, uint8_t protocol, uint16_t *port)
{
	struct sock_filter discard = BPF_STMT(BPF_RET | BPF_K, 0);
	const struct sock_fprog filter = { 1, &discard };
	struct sockaddr_storage any;
	socklen_t size = endpoint_to_sockaddr(&(struct endpoint){ .address.family = family }, &any);
	int fd = socket(family, (protocol == IPPROTO_TCP ? SOCK_STREAM : SOCK_DGRAM) | SOCK_CLOEXEC,
			0);

	if (fd < 0)
		return -1;
	if (setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof(filter)) ||
	    bind(fd, (struct sockaddr *)&any, size) || (protocol == IPPROTO_TCP && listen(fd, 0)) ||
	    getsockname(fd, (struct sockaddr *)&any, &size)) {
		close(fd);
		return -1;
	}
	/* Both families have it in the same place. */
	*port = ntohs(((struct sockaddr_in *)&any)->sin_port);
	return fd;
}

static void free_detour(struct detour *detour)
{
	stop_repeating(detour);
	*detour->place = NULL;
	close(detour->holder);
	event_free(detour->timer);
	free(detour);
}

static void on_timer(evutil_socket_t fd, short what, void *context)
{
	struct detour *detour = context;
	const struct health_hooks *hooks = &detour->detours->hooks;

	(void)fd, (void)what;
	if (!detour->probe) {
		free_detour(detour);
	} else if (detour->opening) {
		hooks->forward(hooks->context, detour->backend_id, detour->opening,
			       detour->opening_size);
		detour->repeat_ms *= 2;
		wake_in(detour, detour->repeat_ms);
	}
}

static void open_detour(struct probe *probe)
{
	const struct target *target = probe->target;
	struct detours *detours = probe->prober->detours;
	struct detour detour = { .detours = detours,
				 .probe = probe,
				 .backend_id = target->backend_id,
				 .vip = probe->peer };
	uint8_t protocol = target->config.type == HEALTH_UDP ? IPPROTO_UDP : IPPROTO_TCP;
	int family = target->vip.family;
	struct error err;

	if (tap_prepare(detours->tap, family, &detour.stand_in.address, &err)) {
		probe_void(probe, err.text);
		return;
	}
	if (source_for_probe(&target->vip, &target->backend, &detour.source.address)) {
		if (errno == EADDRNOTAVAIL)
			probe_void(probe,
				   "this host has no address of the VIP's family to probe from");
		else
			probe_fail_errno(probe, errno);
		return;
	}
	if (tap_await(detours->tap, &target->vip, &detour.source.address) ||
	    (detour.holder = hold_port(family, protocol, &detour.source.port)) < 0) {
		probe_void(probe, strerror(errno));
		return;
	}
	detour.stand_in.port = detour.source.port;
	detour.place = place_of(detours, family, protocol, detour.source.port);
	probe->peer = detour.stand_in;
	probe->detour = *detour.place = xcalloc(1, sizeof(detour));
	detour.timer = must(evtimer_new(probe->prober->base, on_timer, probe->detour));
	*probe->detour = detour;
}

/* Traffic for a backend that is this host goes straight to its stack, and so does the probe. */
void detour_begin(struct probe *probe)
{
	int local = source_is_own(&probe->target->backend);

	if (!local) {
		open_detour(probe);
		return;
	}
	if (local > 0)
		local = source_is_own(&probe->target->vip);
	if (local < 0)
		probe_fail_errno(probe, errno);
	else if (!local)
		probe_fail(probe, "the VIP is not on this host");
}

bool detour_was_taken(const struct detour *detour)
{
	return detour->socket.port;
}

void detour_end(struct detour *detour)
{
	if (!detour_was_taken(detour))
		tap_doubt(detour->detours->tap);
	detour->probe = NULL;
	wake_in(detour, LINGER_MS);
}

static void on_unused(evutil_socket_t fd, short what, void *context)
{
	struct detours *detours = context;

	(void)fd, (void)what;
	if (!detours->holds)
		tap_release(detours->tap);
}

void detours_hold(struct detours *detours)
{
	detours->holds++;
}

void detours_release(struct detours *detours)
{
	struct timeval delay = timeval_from_ms(UNUSED_MS);

	if (!--detours->holds)
		evtimer_add(detours->unused, &delay);
}

int detours_prepare(struct detours *detours, const struct service_config *service,
		    struct error *err)
{
	struct address stand_in;
	int result;

	if (service->health.send_size > MAX_SEND)
		return failf(err, "with `via: vip`, `send` may have at most %d bytes; shorten it",
			     MAX_SEND);
	/* The config may yet be refused, and then no check will come to hold the device. */
	detours_hold(detours);
	result = tap_prepare(detours->tap, service->vip.address.family, &stand_in, err);
	detours_release(detours);
	return result ? fail_within(err,
				    "`via: vip` does not work on this host, so use `via: backend`")
		      : 0;
}

struct detours *detours_open(struct event_base *base, const struct health_hooks *hooks)
{
	struct detours *detours = xcalloc(1, sizeof(*detours));

	detours->hooks = *hooks;
	detours->tap = tap_new(base, &(struct tap_hooks){ on_sent, on_replied, detours });
	detours->unused = must(evtimer_new(base, on_unused, detours));
	return detours;
}

void detours_close(struct detours *detours)
{
	for (size_t i = 0; detours->by_port && i < PLACES; i++)
		if (detours->by_port[i])
			free_detour(detours->by_port[i]);
	tap_free(detours->tap);
	event_free(detours->unused);
	free(detours->by_port);
	free(detours);
}
