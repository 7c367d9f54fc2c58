/* The tcp probe passes if the backend accepts a connection. */
#include "health/probe_socket.h"
#include "health/probe_types.h"

struct tcp_probe {
	struct event *socket;
};

static void on_connected(evutil_socket_t fd, short what, void *probe)
{
	int error = probe_socket_connect_error(fd);

	(void)what;
	if (error)
		probe_fail_errno(probe, error);
	else
		probe_pass(probe);
}

static void start(struct probe *probe)
{
	struct tcp_probe *tcp = probe->state;

	tcp->socket = probe_socket_open(probe, EV_WRITE, on_connected);
}

static void stop(struct probe *probe)
{
	struct tcp_probe *tcp = probe->state;

	probe_socket_close(tcp->socket);
}

const struct probe_type tcp_probe_type = {
	.name = "tcp",
	.protocol = IPPROTO_TCP,
	.state_size = sizeof(struct tcp_probe),
	.start = start,
	.stop = stop,
};
