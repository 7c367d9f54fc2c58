#include "health/vip_probe.h"

#include <errno.h>
#include <linux/filter.h>
#include <string.h>
#include <unistd.h>

#include "health/local_address.h"
#include "health/tun.h"
#include "util/timer.h"

/*
 * A backend that has lost the VIP, and is a router, would send the probe back to a balancer, where
 * another backend would answer it. This lets it reach a container, but not cross the next router.
 */
#define PROBE_TTL 2
#define REPEAT_MS 10		/* before the first repeat; the wait then doubles */
#define LINGER_MS 100		/* the translation outlives its probe, for the closing packets */
#define UNUSED_MS 1000		/* before the device is removed */
#define MAX_SEND (TUN_MTU - 48) /* less the IPv6 and UDP headers */

struct vip_probe {
	struct vip_prober *prober;
	struct vip_probe **port_entry;
	struct probe *probe; /* NULL once the probe has ended */
	struct event *timer;
	int port_holder; /* the socket from hold_port() */
	uint16_t backend_id;
	struct endpoint socket, stand_in; /* the ends, as the probe sees them */
	struct endpoint source, vip;	  /* and as the backend does */
	void *first_packet;		  /* kept while it is being repeated */
	size_t first_packet_size;
	uint32_t repeat_ms;
};

struct vip_prober {
	struct health_hooks hooks;
	struct tun *tun;
	struct event *release_timer;
	size_t users;
	struct vip_probe **by_port; /* by family, protocol and port; NULL until it is needed */
	uint8_t packet[SEGMENT_MAX_PACKET];
};

#define PORT_ENTRIES (4 << 16)

static struct vip_probe **port_entry(struct vip_prober *prober, int family, uint8_t protocol,
				     uint16_t port)
{
	if (!prober->by_port)
		prober->by_port = xcalloc(PORT_ENTRIES, sizeof(struct vip_probe *));
	return &prober->by_port[(family == AF_INET6) << 17 | (protocol == IPPROTO_UDP) << 16 |
				port];
}

static struct vip_probe *find(struct vip_prober *prober, const struct segment *segment)
{
	return *port_entry(prober, segment->destination.address.family, segment->protocol,
			   segment->destination.port);
}

static bool same_endpoint(const struct endpoint *a, const struct endpoint *b)
{
	return a->port == b->port && !address_compare(&a->address, &b->address);
}

static size_t translate(struct vip_prober *prober, struct segment segment,
			const struct endpoint *source, const struct endpoint *destination)
{
	segment.source = *source;
	segment.destination = *destination;
	return segment_write(&segment, PROBE_TTL, prober->packet);
}

/*
 * The forward hook drops a packet if the backend's MAC address is not yet known, as is likely for a
 * new backend. So its first probe repeats its first packet until there is a reply.
 */
static void start_repeating(struct vip_probe *vip_probe, const void *packet, size_t size)
{
	vip_probe->first_packet = memcpy(xcalloc(1, size), packet, size);
	vip_probe->first_packet_size = size;
	vip_probe->repeat_ms = REPEAT_MS;
	timer_set(vip_probe->timer, REPEAT_MS);
}

static void stop_repeating(struct vip_probe *vip_probe)
{
	free(vip_probe->first_packet);
	vip_probe->first_packet = NULL;
}

static void on_sent(void *context, const struct segment *segment)
{
	struct vip_prober *prober = context;
	struct vip_probe *vip_probe = find(prober, segment);
	bool is_first;
	size_t size;

	if (!vip_probe || segment->error ||
	    !same_endpoint(&segment->destination, &vip_probe->stand_in))
		return;
	is_first = !vip_probe_was_sent(vip_probe);
	if (is_first)
		vip_probe->socket = segment->source;
	if (!same_endpoint(&segment->source, &vip_probe->socket))
		return;
	size = translate(prober, *segment, &vip_probe->source, &vip_probe->vip);
	prober->hooks.forward(prober->hooks.context, vip_probe->backend_id, prober->packet, size);
	if (is_first && vip_probe->probe && vip_probe->probe->first)
		start_repeating(vip_probe, prober->packet, size);
}

static void on_replied(void *context, const struct segment *segment)
{
	struct vip_prober *prober = context;
	struct vip_probe *vip_probe = find(prober, segment);

	if (!vip_probe || !vip_probe_was_sent(vip_probe) ||
	    !same_endpoint(&segment->source, &vip_probe->vip) ||
	    !same_endpoint(&segment->destination, &vip_probe->source))
		return;
	stop_repeating(vip_probe);
	if (!segment->error)
		tun_deliver(prober->tun, prober->packet,
			    translate(prober, *segment, &vip_probe->stand_in, &vip_probe->socket));
	else if (vip_probe->probe)
		probe_fail_errno(vip_probe->probe, segment->error);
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
	/* The port has the same offset in both families' addresses. */
	*port = ntohs(((struct sockaddr_in *)&any)->sin_port);
	return fd;
}

static void free_vip_probe(struct vip_probe *vip_probe)
{
	stop_repeating(vip_probe);
	*vip_probe->port_entry = NULL;
	close(vip_probe->port_holder);
	event_free(vip_probe->timer);
	free(vip_probe);
}

static void on_timer(evutil_socket_t fd, short what, void *context)
{
	struct vip_probe *vip_probe = context;
	const struct health_hooks *hooks = &vip_probe->prober->hooks;

	(void)fd, (void)what;
	if (!vip_probe->probe) {
		free_vip_probe(vip_probe);
	} else if (vip_probe->first_packet) {
		hooks->forward(hooks->context, vip_probe->backend_id, vip_probe->first_packet,
			       vip_probe->first_packet_size);
		vip_probe->repeat_ms *= 2;
		timer_set(vip_probe->timer, vip_probe->repeat_ms);
	}
}

static void open_vip_probe(struct vip_prober *prober, struct probe *probe)
{
	const struct probe_target *target = probe->target;
	struct vip_probe vip_probe = { .prober = prober,
				       .probe = probe,
				       .backend_id = target->backend_id,
				       .vip = probe->peer };
	uint8_t protocol = probe->type->protocol;
	int family = target->vip.family;
	struct error err;

	if (tun_prepare(prober->tun, family, &vip_probe.stand_in.address, &err)) {
		probe_void(probe, err.text);
		return;
	}
	if (local_address_for_probe(&target->vip, &target->backend, &vip_probe.source.address)) {
		if (errno == EADDRNOTAVAIL)
			probe_void(probe,
				   "this host has no address of the VIP's family to probe from");
		else
			probe_fail_errno(probe, errno);
		return;
	}
	if (tun_expect_replies(prober->tun, &target->vip, &vip_probe.source.address) ||
	    (vip_probe.port_holder = hold_port(family, protocol, &vip_probe.source.port)) < 0) {
		probe_void(probe, strerror(errno));
		return;
	}
	vip_probe.stand_in.port = vip_probe.source.port;
	vip_probe.port_entry = port_entry(prober, family, protocol, vip_probe.source.port);
	probe->peer = vip_probe.stand_in;
	probe->vip_probe = *vip_probe.port_entry = xcalloc(1, sizeof(vip_probe));
	vip_probe.timer = must(evtimer_new(probe->base, on_timer, probe->vip_probe));
	*probe->vip_probe = vip_probe;
}

/* Traffic for a backend that is this host goes straight to its stack, and so does the probe. */
void vip_probe_begin(struct vip_prober *prober, struct probe *probe)
{
	int local = is_local_address(&probe->target->backend);

	if (!local) {
		open_vip_probe(prober, probe);
		return;
	}
	if (local > 0)
		local = is_local_address(&probe->target->vip);
	if (local < 0)
		probe_fail_errno(probe, errno);
	else if (!local)
		probe_fail(probe, "the VIP is not on this host");
}

bool vip_probe_was_sent(const struct vip_probe *vip_probe)
{
	return vip_probe->socket.port;
}

void vip_probe_end(struct vip_probe *vip_probe)
{
	if (!vip_probe_was_sent(vip_probe))
		tun_recheck_routes(vip_probe->prober->tun);
	vip_probe->probe = NULL;
	timer_set(vip_probe->timer, LINGER_MS);
}

static void release_if_unused(evutil_socket_t fd, short what, void *context)
{
	struct vip_prober *prober = context;

	(void)fd, (void)what;
	if (!prober->users)
		tun_release(prober->tun);
}

void vip_prober_hold(struct vip_prober *prober)
{
	prober->users++;
}

void vip_prober_release(struct vip_prober *prober)
{
	if (!--prober->users)
		timer_set(prober->release_timer, UNUSED_MS);
}

int vip_prober_prepare(struct vip_prober *prober, const struct service_config *service,
		       struct error *err)
{
	struct address stand_in;
	int result;

	if (service->health.send_size > MAX_SEND)
		return failf(err, "with `via: vip`, `send` may have at most %d bytes; shorten it",
			     MAX_SEND);
	/* The config may yet be refused, so arm the timer that removes an unused device. */
	vip_prober_hold(prober);
	result = tun_prepare(prober->tun, service->vip.address.family, &stand_in, err);
	vip_prober_release(prober);
	return result ? fail_within(err,
				    "`via: vip` does not work on this host, so use `via: backend`")
		      : 0;
}

struct vip_prober *vip_prober_open(struct event_base *base, const struct health_hooks *hooks)
{
	struct vip_prober *prober = xcalloc(1, sizeof(*prober));

	prober->hooks = *hooks;
	prober->tun = tun_new(base, &(struct tun_hooks){ on_sent, on_replied, prober });
	prober->release_timer = must(evtimer_new(base, release_if_unused, prober));
	return prober;
}

void vip_prober_close(struct vip_prober *prober)
{
	for (size_t i = 0; prober->by_port && i < PORT_ENTRIES; i++)
		if (prober->by_port[i])
			free_vip_probe(prober->by_port[i]);
	tun_free(prober->tun);
	event_free(prober->release_timer);
	free(prober->by_port);
	free(prober);
}
