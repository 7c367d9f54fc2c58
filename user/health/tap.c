#include "health/tap.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <net/route.h>
#include <netpacket/packet.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "probe-reply.skel.h"
#include "probe_reply.h"
#include "util/base.h"
#include "util/must.h"

#define READS_PER_TURN 256
#define REPLY_BUFFER (8 << 20)

struct tap {
	struct event_base *base;
	struct tap_hooks hooks;
	struct event *device;
	char name[IFNAMSIZ];
	unsigned int ifindex;
	struct bpf_object *filter;
	struct bpf_map *awaited;
	struct tap_family {
		struct event *replies;
		bool routed;
	} families[2]; /* IPv4, IPv6 */
	uint8_t packet[SEGMENT_MAX_PACKET];
};

static void stop_reading(struct event **event)
{
	int fd;

	if (!*event)
		return;
	fd = event_get_fd(*event);
	event_free(*event);
	close(fd);
	*event = NULL;
}

static void on_readable(evutil_socket_t fd, short what, void *context)
{
	struct tap *tap = context;
	bool from_device = tap->device && fd == event_get_fd(tap->device);
	struct segment segment;

	(void)what;
	for (int i = 0; i < READS_PER_TURN; i++) {
		ssize_t size = read(fd, tap->packet, sizeof(tap->packet));

		if (size < 0) {
			if (errno == EBADFD) /* someone deleted the device */
				stop_reading(&tap->device);
			return;
		}
		if (segment_read(tap->packet, size, &segment))
			(from_device ? tap->hooks.sent : tap->hooks.replied)(tap->hooks.context,
									     &segment);
	}
}

static struct event *start_reading(struct tap *tap, int fd)
{
	struct event *event =
		must(event_new(tap->base, fd, EV_READ | EV_PERSIST, on_readable, tap));

	event_add(event, NULL);
	return event;
}

/* Closes fd, if it is open. */
static int give_up(int fd, const char *what, struct error *err)
{
	failf(err, "cannot %s: %s", what, strerror(errno));
	if (fd >= 0)
		close(fd);
	return -1;
}

static int open_device(struct tap *tap, struct error *err)
{
	struct ifreq request = { .ifr_name = "shunt-probe%d", .ifr_flags = IFF_TUN | IFF_NO_PI };
	int fd = open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC);

	if (fd < 0 || ioctl(fd, TUNSETIFF, &request) ||
	    !(tap->ifindex = if_nametoindex(request.ifr_name)))
		return give_up(fd, "make a device with /dev/net/tun", err);
	memcpy(tap->name, request.ifr_name, sizeof(tap->name));
	tap->device = start_reading(tap, fd);
	tap_doubt(tap);
	return 0;
}

/*
 * From blocks that no network uses: 240.0.0.0/4 is reserved and 100::/64 is for discarding. The
 * device's index keeps two daemons on one host apart.
 */
static struct address stand_in_address(const struct tap *tap, int family)
{
	static const uint8_t ipv4[4] = { 255, 254 }, ipv6[16] = { 1, [12] = 255, 254 };
	struct address address = address_from(family, family == AF_INET ? ipv4 : ipv6);

	address.bytes[address_size(&address) - 2] = tap->ifindex >> 8;
	address.bytes[address_size(&address) - 1] = tap->ifindex;
	return address;
}

static int add_route(struct tap *tap, int fd, const struct address *address)
{
	struct in6_rtmsg ipv6 = { .rtmsg_dst_len = 128,
				  .rtmsg_flags = RTF_UP,
				  .rtmsg_ifindex = tap->ifindex };
	struct rtentry ipv4 = { .rt_flags = RTF_UP | RTF_HOST, .rt_dev = tap->name };
	struct sockaddr_storage destination;

	endpoint_to_sockaddr(&(struct endpoint){ .address = *address }, &destination);
	memcpy(&ipv4.rt_dst, &destination, sizeof(ipv4.rt_dst));
	memcpy(&ipv6.rtmsg_dst, address->bytes, sizeof(ipv6.rtmsg_dst));
	return ioctl(fd, SIOCADDRT, address->family == AF_INET ? (void *)&ipv4 : &ipv6) &&
	       errno != EEXIST;
}

static int route_to_device(struct tap *tap, const struct address *address, struct error *err)
{
	struct ifreq mtu = { .ifr_mtu = TAP_MTU }, up = { .ifr_flags = IFF_UP | IFF_NOARP };
	int fd = socket(address->family, SOCK_DGRAM | SOCK_CLOEXEC, 0);

	memcpy(mtu.ifr_name, tap->name, sizeof(tap->name));
	memcpy(up.ifr_name, tap->name, sizeof(tap->name));
	if (fd < 0 || ioctl(fd, SIOCSIFMTU, &mtu) || ioctl(fd, SIOCSIFFLAGS, &up) ||
	    add_route(tap, fd, address))
		return give_up(fd, "add a route to the probes' device", err);
	close(fd);
	return 0;
}

static int load_filter(struct tap *tap, struct error *err)
{
	size_t size;
	const void *elf = probe_reply_bpf__elf_bytes(&size);
	struct bpf_object *filter = bpf_object__open_mem(elf, size, NULL);

	if (!filter || bpf_object__load(filter)) {
		give_up(-1, "load the filter for probes' replies", err);
		bpf_object__close(filter);
		return -1;
	}
	tap->filter = filter;
	tap->awaited = bpf_object__find_map_by_name(filter, "awaited");
	return 0;
}

static int open_replies(struct tap *tap, int family, struct event **replies, struct error *err)
{
	const struct sockaddr_ll any_device = {
		.sll_family = AF_PACKET,
		.sll_protocol = htons(family == AF_INET ? ETH_P_IP : ETH_P_IPV6),
	};
	const int buffer = REPLY_BUFFER;
	int fd, program;

	if (!tap->filter && load_filter(tap, err))
		return -1;
	program = bpf_program__fd(bpf_object__next_program(tap->filter, NULL));
	fd = socket(AF_PACKET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_ATTACH_BPF, &program, sizeof(program)) ||
	    bind(fd, (const struct sockaddr *)&any_device, sizeof(any_device)))
		return give_up(fd, "open a packet socket, which takes CAP_NET_RAW", err);
	setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &buffer, sizeof(buffer));
	*replies = start_reading(tap, fd);
	return 0;
}

int tap_prepare(struct tap *tap, int family, struct address *stand_in, struct error *err)
{
	struct tap_family *own = &tap->families[family == AF_INET6];

	if (!tap->device && open_device(tap, err))
		return -1;
	*stand_in = stand_in_address(tap, family);
	if (!own->routed && route_to_device(tap, stand_in, err))
		return -1;
	own->routed = true;
	return own->replies ? 0 : open_replies(tap, family, &own->replies, err);
}

void tap_doubt(struct tap *tap)
{
	for (size_t i = 0; i < ARRAY_SIZE(tap->families); i++)
		tap->families[i].routed = false;
}

int tap_await(struct tap *tap, const struct address *vip, const struct address *local)
{
	struct reply_addresses key = { 0 };
	const uint8_t present = 1;

	memcpy(mempcpy(key.bytes, vip->bytes, address_size(vip)), local->bytes, address_size(vip));
	return bpf_map__update_elem(tap->awaited, &key, sizeof(key), &present, sizeof(present),
				    BPF_ANY);
}

void tap_deliver(struct tap *tap, const void *packet, size_t size)
{
	if (tap->device && write(event_get_fd(tap->device), packet, size) < 0)
		tap_doubt(tap);
}

void tap_release(struct tap *tap)
{
	stop_reading(&tap->device);
	for (size_t i = 0; i < ARRAY_SIZE(tap->families); i++)
		stop_reading(&tap->families[i].replies);
	bpf_object__close(tap->filter);
	tap->filter = NULL;
}

struct tap *tap_new(struct event_base *base, const struct tap_hooks *hooks)
{
	struct tap *tap = xcalloc(1, sizeof(*tap));

	tap->base = base;
	tap->hooks = *hooks;
	return tap;
}

void tap_free(struct tap *tap)
{
	tap_release(tap);
	free(tap);
}
