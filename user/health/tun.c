#include "health/tun.h"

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

struct tun {
	struct event_base *base;
	struct tun_hooks hooks;
	struct event *device;
	char name[IFNAMSIZ];
	unsigned int ifindex;
	struct bpf_object *filter;
	struct bpf_map *awaited;
	struct tun_family {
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
	struct tun *tun = context;
	bool from_device = tun->device && fd == event_get_fd(tun->device);
	struct segment segment;

	(void)what;
	for (int i = 0; i < READS_PER_TURN; i++) {
		ssize_t size = read(fd, tun->packet, sizeof(tun->packet));

		if (size < 0) {
			if (errno == EBADFD) /* someone deleted the device */
				stop_reading(&tun->device);
			return;
		}
		if (segment_read(tun->packet, size, &segment))
			(from_device ? tun->hooks.sent : tun->hooks.replied)(tun->hooks.context,
									     &segment);
	}
}

static struct event *start_reading(struct tun *tun, int fd)
{
	struct event *event =
		must(event_new(tun->base, fd, EV_READ | EV_PERSIST, on_readable, tun));

	event_add(event, NULL);
	return event;
}

/* Closes fd, if it is open. */
static int fail_and_close(int fd, const char *what, struct error *err)
{
	failf(err, "cannot %s: %s", what, strerror(errno));
	if (fd >= 0)
		close(fd);
	return -1;
}

static int open_device(struct tun *tun, struct error *err)
{
	struct ifreq request = { .ifr_name = "shunt-probe%d", .ifr_flags = IFF_TUN | IFF_NO_PI };
	int fd = open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC);

	if (fd < 0 || ioctl(fd, TUNSETIFF, &request) ||
	    !(tun->ifindex = if_nametoindex(request.ifr_name)))
		return fail_and_close(fd, "make a device with /dev/net/tun", err);
	memcpy(tun->name, request.ifr_name, sizeof(tun->name));
	tun->device = start_reading(tun, fd);
	tun_recheck_routes(tun);
	return 0;
}

/*
 * From blocks that no network uses: 240.0.0.0/4 is reserved and 100::/64 is for discarding. The
 * device's index keeps two daemons on one host apart.
 */
static struct address stand_in_address(const struct tun *tun, int family)
{
	static const uint8_t ipv4[4] = { 255, 254 }, ipv6[16] = { 1, [12] = 255, 254 };
	struct address address = address_from(family, family == AF_INET ? ipv4 : ipv6);

	address.bytes[address_size(&address) - 2] = tun->ifindex >> 8;
	address.bytes[address_size(&address) - 1] = tun->ifindex;
	return address;
}

static int add_route(struct tun *tun, int fd, const struct address *address)
{
	struct in6_rtmsg ipv6 = { .rtmsg_dst_len = 128,
				  .rtmsg_flags = RTF_UP,
				  .rtmsg_ifindex = tun->ifindex };
	struct rtentry ipv4 = { .rt_flags = RTF_UP | RTF_HOST, .rt_dev = tun->name };
	struct sockaddr_storage destination;

	endpoint_to_sockaddr(&(struct endpoint){ .address = *address }, &destination);
	memcpy(&ipv4.rt_dst, &destination, sizeof(ipv4.rt_dst));
	memcpy(&ipv6.rtmsg_dst, address->bytes, sizeof(ipv6.rtmsg_dst));
	return ioctl(fd, SIOCADDRT, address->family == AF_INET ? (void *)&ipv4 : &ipv6) &&
	       errno != EEXIST;
}

static int route_to_device(struct tun *tun, const struct address *address, struct error *err)
{
	struct ifreq mtu = { .ifr_mtu = TUN_MTU }, up = { .ifr_flags = IFF_UP | IFF_NOARP };
	int fd = socket(address->family, SOCK_DGRAM | SOCK_CLOEXEC, 0);

	memcpy(mtu.ifr_name, tun->name, sizeof(tun->name));
	memcpy(up.ifr_name, tun->name, sizeof(tun->name));
	if (fd < 0 || ioctl(fd, SIOCSIFMTU, &mtu) || ioctl(fd, SIOCSIFFLAGS, &up) ||
	    add_route(tun, fd, address))
		return fail_and_close(fd, "add a route to the probes' device", err);
	close(fd);
	return 0;
}

static int load_filter(struct tun *tun, struct error *err)
{
	size_t size;
	const void *elf = probe_reply_bpf__elf_bytes(&size);
	struct bpf_object *filter = bpf_object__open_mem(elf, size, NULL);

	if (!filter || bpf_object__load(filter)) {
		fail_and_close(-1, "load the filter for probes' replies", err);
		bpf_object__close(filter);
		return -1;
	}
	tun->filter = filter;
	tun->awaited = bpf_object__find_map_by_name(filter, "awaited");
	return 0;
}

static int open_replies(struct tun *tun, int family, struct event **replies, struct error *err)
{
	const struct sockaddr_ll any_device = {
		.sll_family = AF_PACKET,
		.sll_protocol = htons(family == AF_INET ? ETH_P_IP : ETH_P_IPV6),
	};
	const int buffer = REPLY_BUFFER;
	int fd, program;

	if (!tun->filter && load_filter(tun, err))
		return -1;
	program = bpf_program__fd(bpf_object__next_program(tun->filter, NULL));
	fd = socket(AF_PACKET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_ATTACH_BPF, &program, sizeof(program)) ||
	    bind(fd, (const struct sockaddr *)&any_device, sizeof(any_device)))
		return fail_and_close(fd, "open a packet socket, which takes CAP_NET_RAW", err);
	setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &buffer, sizeof(buffer));
	*replies = start_reading(tun, fd);
	return 0;
}

int tun_prepare(struct tun *tun, int family, struct address *stand_in, struct error *err)
{
	struct tun_family *own = &tun->families[family == AF_INET6];

	if (!tun->device && open_device(tun, err))
		return -1;
	*stand_in = stand_in_address(tun, family);
	if (!own->routed && route_to_device(tun, stand_in, err))
		return -1;
	own->routed = true;
	return own->replies ? 0 : open_replies(tun, family, &own->replies, err);
}

void tun_recheck_routes(struct tun *tun)
{
	for (size_t i = 0; i < ARRAY_SIZE(tun->families); i++)
		tun->families[i].routed = false;
}

int tun_expect_replies(struct tun *tun, const struct address *vip, const struct address *local)
{
	struct reply_addresses key = { 0 };
	const uint8_t present = 1;

	memcpy(mempcpy(key.bytes, vip->bytes, address_size(vip)), local->bytes, address_size(vip));
	return bpf_map__update_elem(tun->awaited, &key, sizeof(key), &present, sizeof(present),
				    BPF_ANY);
}

void tun_deliver(struct tun *tun, const void *packet, size_t size)
{
	if (tun->device && write(event_get_fd(tun->device), packet, size) < 0)
		tun_recheck_routes(tun);
}

void tun_release(struct tun *tun)
{
	stop_reading(&tun->device);
	for (size_t i = 0; i < ARRAY_SIZE(tun->families); i++)
		stop_reading(&tun->families[i].replies);
	bpf_object__close(tun->filter);
	tun->filter = NULL;
}

struct tun *tun_new(struct event_base *base, const struct tun_hooks *hooks)
{
	struct tun *tun = xcalloc(1, sizeof(*tun));

	tun->base = base;
	tun->hooks = *hooks;
	return tun;
}

void tun_free(struct tun *tun)
{
	tun_release(tun);
	free(tun);
}
