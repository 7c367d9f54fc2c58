/* The udp probe sends one datagram, and judges the first reply. */
#include <errno.h>
#include <string.h>

#include "health/probe_socket.h"
#include "health/probe_types.h"

struct udp_probe {
	struct event *socket;
};

static void on_datagram(evutil_socket_t fd, short what, void *context)
{
	static char reply[UINT16_MAX];
	struct probe *probe = context;
	const struct health_config *config = &probe->target->config;
	ssize_t size = recv(fd, reply, sizeof(reply), 0);

	(void)what;
	if (size < 0 && errno == EAGAIN)
		return;
	if (size < 0)
		probe_fail_errno(probe, errno);
	else if (config->expect_size && !memmem(reply, size, config->expect, config->expect_size))
		probe_fail(probe, "the reply lacks what `expect` gives");
	else
		probe_pass(probe);
}

static void start(struct probe *probe)
{
	const struct health_config *config = &probe->target->config;
	struct udp_probe *udp = probe->state;
	const int on = 1;
	int fd;

	udp->socket = probe_socket_open(probe, EV_READ | EV_PERSIST, on_datagram);
	if (!udp->socket)
		return;
	fd = event_get_fd(udp->socket);
	/* Without this the kernel reports a closed port, but not an unreachable host. */
	if (probe->peer.address.family == AF_INET)
		setsockopt(fd, SOL_IP, IP_RECVERR, &on, sizeof(on));
	else
		setsockopt(fd, SOL_IPV6, IPV6_RECVERR, &on, sizeof(on));
	if (send(fd, config->send ? config->send : "", config->send_size, 0) < 0)
		probe_fail_errno(probe, errno);
}

static void stop(struct probe *probe)
{
	struct udp_probe *udp = probe->state;

	probe_socket_close(udp->socket);
}

/* Without `expect` no reply is needed: it is enough that no ICMP error came. */
static void timed_out(struct probe *probe)
{
	if (!probe->target->config.expect_size)
		probe_pass(probe);
}

const struct probe_type udp_probe_type = {
	.name = "udp",
	.protocol = IPPROTO_UDP,
	.state_size = sizeof(struct udp_probe),
	.start = start,
	.stop = stop,
	.timed_out = timed_out,
};
