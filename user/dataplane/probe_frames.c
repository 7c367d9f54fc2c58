/* Health checks with `via: vip` reach a backend in the very frames that its traffic would. */
#include <bpf/bpf.h>
#include <errno.h>
#include <linux/if_ether.h>
#include <netpacket/packet.h>
#include <string.h>

#include "dataplane/internal.h"
#include "util/log.h"

/* Has the program `shunt_probe` make the frame. Returns its size, or -1. */
static int wrap(const struct dataplane *dataplane, uint16_t backend, const void *packet,
		size_t size, void *frame, size_t room)
{
	struct ethhdr ethernet = {
		.h_proto = htons(*(const uint8_t *)packet >> 4 == 6 ? ETH_P_IPV6 : ETH_P_IP)
	};
	LIBBPF_OPTS(bpf_test_run_opts, run, .data_in = frame, .data_size_in = ETH_HLEN + size,
		    .data_out = frame, .data_size_out = room);

	if (ETH_HLEN + size > room)
		return -1;
	memcpy(ethernet.h_dest, &backend, sizeof(backend));
	memcpy(frame, &ethernet, ETH_HLEN);
	memcpy((char *)frame + ETH_HLEN, packet, size);
	if (bpf_prog_test_run_opts(dataplane->probe, &run) || run.retval != XDP_TX)
		return -1;
	return run.data_size_out;
}

void dataplane_send_probe(struct dataplane *dataplane, uint16_t backend, int only_ifindex,
			  const void *packet, size_t size)
{
	const struct backend_record *record = &dataplane->shared->backends[backend];
	struct sockaddr_ll to = { .sll_family = AF_PACKET,
				  .sll_ifindex = (int)record->ifindex ?: only_ifindex };
	uint8_t frame[2048];

	if (!(record->flags & BACKEND_REACHABLE))
		return;
	/* After a failure, such as running out of descriptors, it is tried again in silence. */
	if (dataplane->probe_socket <= 0) {
		bool first = !dataplane->probe_socket;

		dataplane->probe_socket =
			socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
		if (dataplane->probe_socket < 0 && first)
			log_error("`via: vip` cannot send: %s; it needs CAP_NET_RAW",
				  strerror(errno));
	}

	int length = wrap(dataplane, backend, packet, size, frame, sizeof(frame));

	if (length > 0)
		sendto(dataplane->probe_socket, frame, length, 0, (struct sockaddr *)&to,
		       sizeof(to));
}
