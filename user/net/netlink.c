#include "net/netlink.h"

#include <errno.h>
#include <linux/filter.h>
#include <string.h>

#include "util/base.h"

/* With the kernel's doubling, room for some 10,000 events. Beyond that all is read afresh. */
#define EVENT_BUFFER (4 << 20)
#define DUMP_TRIES 20

/* A dump's datagrams hold up to 32 KiB, or more for one link with many virtual functions. */
union datagram {
	struct nlmsghdr header;
	char bytes[65536];
};

static int open_socket(struct netlink *netlink, int flags)
{
	netlink->socket = mnl_socket_open2(NETLINK_ROUTE, SOCK_CLOEXEC | flags);
	if (!netlink->socket || mnl_socket_bind(netlink->socket, 0, MNL_SOCKET_AUTOPID))
		return -errno;
	return 0;
}

static int set_option(struct netlink *netlink, int option, int value)
{
	return mnl_socket_setsockopt(netlink->socket, option, &value, sizeof(value)) ? -errno : 0;
}

int netlink_open(struct netlink *netlink)
{
	/* Only with strict checking does the kernel filter a dump. */
	return open_socket(netlink, 0) ?: set_option(netlink, NETLINK_GET_STRICT_CHK, 1);
}

/* Drops the events that our own requests cause: thousands would overrun the socket. */
static int ignore_sender(int fd, uint32_t port)
{
	struct sock_filter code[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct nlmsghdr, nlmsg_pid)),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, htonl(port), 0, 1),
		BPF_STMT(BPF_RET | BPF_K, 0),
		BPF_STMT(BPF_RET | BPF_K, UINT32_MAX),
	};
	struct sock_fprog filter = { .len = ARRAY_SIZE(code), .filter = code };

	return setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof(filter)) ? -errno : 0;
}

int netlink_listen(struct netlink *netlink, const int *groups, size_t count,
		   const struct netlink *ours)
{
	int result = open_socket(netlink, SOCK_NONBLOCK), size = EVENT_BUFFER, fd;

	if (result)
		return result;
	fd = mnl_socket_get_fd(netlink->socket);
	if (setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &size, sizeof(size)))
		setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &size, sizeof(size));
	result = ignore_sender(fd, mnl_socket_get_portid(ours->socket));
	for (size_t i = 0; i < count && !result; i++)
		result = set_option(netlink, NETLINK_ADD_MEMBERSHIP, groups[i]);
	return result;
}

void netlink_close(struct netlink *netlink)
{
	if (netlink->socket)
		mnl_socket_close(netlink->socket);
}

void *request_start(union request *request, uint16_t type, uint16_t flags, size_t header_size)
{
	memset(request, 0, sizeof(*request));
	mnl_nlmsg_put_header(request);
	request->header.nlmsg_type = type;
	request->header.nlmsg_flags = NLM_F_REQUEST | flags;
	return mnl_nlmsg_put_extra_header(&request->header, header_size);
}

void request_put_address(union request *request, uint16_t type, const struct address *address)
{
	mnl_attr_put(&request->header, type, address_size(address), address->bytes);
}

static int receive(struct netlink *netlink, union datagram *datagram)
{
	ssize_t size;

	do
		size = mnl_socket_recvfrom(netlink->socket, datagram, sizeof(*datagram));
	while (size < 0 && errno == EINTR);
	return size < 0 ? -errno : size;
}

/* mnl_cb_run() would leave the rest of an interrupted dump in the socket, and miss its errors. */
int netlink_ask(struct netlink *netlink, union request *request, netlink_reader *read,
		void *context)
{
	/* The bits of NLM_F_DUMP mean other things in a write, which has no reader. */
	bool dump = read && (request->header.nlmsg_flags & NLM_F_DUMP), interrupted = false;
	union datagram datagram;
	int size;

	request->header.nlmsg_seq = ++netlink->sequence;
	if (mnl_socket_sendto(netlink->socket, request, request->header.nlmsg_len) < 0)
		return -errno;
	while ((size = receive(netlink, &datagram)) > 0) {
		for (const struct nlmsghdr *message = &datagram.header; mnl_nlmsg_ok(message, size);
		     message = mnl_nlmsg_next(message, &size)) {
			const int *status = mnl_nlmsg_get_payload(message);

			if (message->nlmsg_seq != netlink->sequence)
				continue;
			interrupted |= message->nlmsg_flags & NLM_F_DUMP_INTR;
			if (message->nlmsg_type == NLMSG_ERROR || message->nlmsg_type == NLMSG_DONE)
				return interrupted ? -EINTR : *status;
			if (read)
				read(message, context);
			if (!dump)
				return 0;
		}
	}
	return size ?: -EIO;
}

int netlink_ask_once(union request *request, netlink_reader *read, void *context)
{
	struct netlink netlink = { 0 };
	int result = netlink_open(&netlink) ?: netlink_ask(&netlink, request, read, context);

	netlink_close(&netlink);
	return result;
}

int netlink_dump(struct netlink *netlink, const struct netlink_dump *dump, void *context)
{
	union request request;
	int result = -EINTR;

	dump->start(&request);
	for (int try = 0; try < DUMP_TRIES && result == -EINTR; try++) {
		result = netlink_ask(netlink, &request, dump->read, context);
		if (result)
			dump->forget(context);
	}
	return result;
}

int netlink_receive(struct netlink *netlink, netlink_reader *read, void *context)
{
	union datagram datagram;
	int size = receive(netlink, &datagram);

	if (size < 0)
		return size;
	for (const struct nlmsghdr *message = &datagram.header; mnl_nlmsg_ok(message, size);
	     message = mnl_nlmsg_next(message, &size))
		read(message, context);
	return 0;
}

void attributes_in(const void *start, size_t size, const struct nlattr **table, uint16_t max)
{
	const struct nlattr *attr;

	for (unsigned int type = 0; type <= max; type++)
		table[type] = NULL;
	if (!size)
		return;
	mnl_attr_for_each_payload((void *)start, size)
	{
		if (mnl_attr_get_type(attr) <= max)
			table[mnl_attr_get_type(attr)] = attr;
	}
}

void attributes_nested(const struct nlattr *nest, const struct nlattr **table, uint16_t max)
{
	attributes_in(nest ? mnl_attr_get_payload(nest) : NULL,
		      nest ? mnl_attr_get_payload_len(nest) : 0, table, max);
}

const void *attributes_of(const struct nlmsghdr *message, size_t header_size,
			  const struct nlattr **table, uint16_t max)
{
	attributes_in(mnl_nlmsg_get_payload_offset(message, header_size),
		      mnl_nlmsg_get_payload_len(message) - MNL_ALIGN(header_size), table, max);
	return mnl_nlmsg_get_payload(message);
}

uint32_t attribute_u32(const struct nlattr *attribute)
{
	return attribute ? mnl_attr_get_u32(attribute) : 0;
}

struct address attribute_address(const struct nlattr *attribute)
{
	size_t size = attribute ? mnl_attr_get_payload_len(attribute) : 0;

	if (size != 4 && size != 16)
		return (struct address){ 0 };
	return address_from(size == 4 ? AF_INET : AF_INET6, mnl_attr_get_payload(attribute));
}

bool attribute_mac(const struct nlattr *attribute, uint8_t mac[6])
{
	if (!attribute || mnl_attr_get_payload_len(attribute) != 6)
		return false;
	memcpy(mac, mnl_attr_get_payload(attribute), 6);
	return true;
}
