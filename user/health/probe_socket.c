#include "health/probe_socket.h"

#include <errno.h>
#include <unistd.h>

/* An orderly close would hold a port in TIME_WAIT for a minute after every probe. */
static void reset_on_close(int fd)
{
	const struct linger none = { .l_onoff = 1 };

	setsockopt(fd, SOL_SOCKET, SO_LINGER, &none, sizeof(none));
}

struct event *probe_socket_open(struct probe *probe, short events, event_callback_fn ready)
{
	int kind = probe->type->protocol == IPPROTO_TCP ? SOCK_STREAM : SOCK_DGRAM;
	struct sockaddr_storage peer;
	socklen_t size = endpoint_to_sockaddr(&probe->peer, &peer);
	int fd = socket(peer.ss_family, kind | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	struct event *watcher = NULL;

	if (fd >= 0) {
		if (kind == SOCK_STREAM)
			reset_on_close(fd);
		watcher = must(event_new(probe->base, fd, events, ready, probe));
		if ((!connect(fd, (struct sockaddr *)&peer, size) || errno == EINPROGRESS) &&
		    !event_add(watcher, NULL))
			return watcher;
	}
	probe_fail_errno(probe, errno);
	probe_socket_close(watcher);
	return NULL;
}

int probe_socket_connect_error(int fd)
{
	int error = 0;
	socklen_t size = sizeof(error);

	getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size);
	/* These two mean that the server accepted the connection, and has ended it since. */
	return error == ECONNRESET || error == EPIPE ? 0 : error;
}

void probe_socket_close(struct event *watcher)
{
	int fd;

	if (!watcher)
		return;
	fd = event_get_fd(watcher);
	event_free(watcher);
	close(fd);
}
