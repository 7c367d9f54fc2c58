#include "daemon/probe_route.h"

#include <errno.h>
#include <netpacket/packet.h>
#include <string.h>

#include "daemon/daemon.h"
#include "util/log.h"

void probe_route_forward(void *context, uint16_t route, const void *packet, size_t size)
{
	struct daemon *daemon = context;
	const struct backend_record *backend = &daemon->dataplane->shared->backends[route];
	struct sockaddr_ll to = {
		.sll_family = AF_PACKET,
		.sll_ifindex = backend->ifindex ?: (uint32_t)daemon->interfaces[0].ifindex
	};
	uint8_t frame[2048];

	if (!(backend->flags & BACKEND_REACHABLE))
		return;
	/* After a failure, such as running out of descriptors, it is tried again in silence. */
	if (daemon->probe_socket <= 0) {
		bool first = !daemon->probe_socket;

		daemon->probe_socket =
			socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
		if (daemon->probe_socket < 0 && first)
			log_error("`via: vip` cannot send: %s; it needs CAP_NET_RAW",
				  strerror(errno));
	}

	int length = dataplane_wrap(daemon->dataplane, route, packet, size, frame, sizeof(frame));

	/* A probe that cannot be sent fails by its timeout. */
	if (length > 0)
		sendto(daemon->probe_socket, frame, length, 0, (struct sockaddr *)&to, sizeof(to));
}
