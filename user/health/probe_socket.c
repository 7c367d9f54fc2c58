/* The tcp and udp probes. */
#include <errno.h>
#include <string.h>

#include "health/probe.h"

/* Returns the socket, which the probe owns, or -1 once the probe has its verdict. */
static int connect_to_peer(struct probe *probe, int type, short events, event_callback_fn ready)
{
	struct sockaddr_storage peer;
	socklen_t size = endpoint_to_sockaddr(&probe->peer, &peer);
	int fd = socket(peer.ss_family, type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

	if (fd >= 0) {
		probe->socket = must(event_new(probe->prober->base, fd, events, ready, probe));
		if ((!connect(fd, (struct sockaddr *)&peer, size) || errno == EINPROGRESS) &&
		    !event_add(probe->socket, NULL))
			return fd;
	}
	probe_fail_errno(probe, errno);
	return -1;
}

static void on_connected(evutil_socket_t fd, short what, void *probe)
{
	int error = 0;
	socklen_t size = sizeof(error);

	(void)what;
	getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size);
	/* These two follow a completed handshake, which is all that this probe asks for. */
	if (!error || error == ECONNRESET || error == EPIPE)
		probe_pass(probe);
	else
		probe_fail_errno(probe, error);
}

void probe_start_tcp(struct probe *probe)
{
	int fd = connect_to_peer(probe, SOCK_STREAM, EV_WRITE, on_connected);

	if (fd >= 0)
		probe_reset_on_close(fd);
}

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

void probe_start_udp(struct probe *probe)
{
	const struct health_config *config = &probe->target->config;
	int fd = connect_to_peer(probe, SOCK_DGRAM, EV_READ | EV_PERSIST, on_datagram);
	const int on = 1;

	if (fd < 0)
		return;
	/* Without this the kernel reports a closed port, but not an unreachable host. */
	if (probe->peer.address.family == AF_INET)
		setsockopt(fd, SOL_IP, IP_RECVERR, &on, sizeof(on));
	else
		setsockopt(fd, SOL_IPV6, IPV6_RECVERR, &on, sizeof(on));
	if (send(fd, config->send ? config->send : "", config->send_size, 0) < 0)
		probe_fail_errno(probe, errno);
}
