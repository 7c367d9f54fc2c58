/*
 * Netlink sockets, requests and attributes, for net/ alone. The kernel answers a request while it
 * is being sent, so reading the answer does not block.
 */
#pragma once

#include <libmnl/libmnl.h>
#include <linux/rtnetlink.h>

#include "util/address.h"

struct netlink {
	struct mnl_socket *socket;
	uint32_t sequence;
};

/* Has room for a family's header and the few attributes that we send. */
union request {
	struct nlmsghdr header;
	char bytes[256];
};

typedef void netlink_reader(const struct nlmsghdr *message, void *context);

/* These return 0 or a negative errno. */
int netlink_open(struct netlink *netlink);
/* A socket that gets the groups' events, except those that requests on `ours` caused. */
int netlink_listen(struct netlink *netlink, const int *groups, size_t count,
		   const struct netlink *ours);
void netlink_close(struct netlink *netlink);

/* Returns the family's header, zeroed. A request without a reader needs NLM_F_ACK. */
void *request_start(union request *request, uint16_t type, uint16_t flags, size_t header_size);
void request_put_address(union request *request, uint16_t type, const struct address *address);

/* The reader must not use the same socket. -EINTR: a dump was inconsistent. */
int netlink_ask(struct netlink *netlink, union request *request, netlink_reader *read,
		void *context);
/* The same on a socket of its own, in the namespace that the thread is in now. */
int netlink_ask_once(union request *request, netlink_reader *read, void *context);

struct netlink_dump {
	void (*start)(union request *request);
	netlink_reader *read;
	void (*forget)(void *context); /* drops all that `read` has gathered */
};

/* Repeats a dump that the kernel's updates made inconsistent. After a failure nothing is kept. */
int netlink_dump(struct netlink *netlink, const struct netlink_dump *dump, void *context);

/* Reads one datagram of events. -EAGAIN: there is none. -ENOBUFS: some were lost. */
int netlink_receive(struct netlink *netlink, netlink_reader *read, void *context);

/* These fill table[0..max] by type, with NULL for what is absent. */
void attributes_in(const void *start, size_t size, const struct nlattr **table, uint16_t max);
void attributes_nested(const struct nlattr *nest, const struct nlattr **table, uint16_t max);
/* Returns the family's header. */
const void *attributes_of(const struct nlmsghdr *message, size_t header_size,
			  const struct nlattr **table, uint16_t max);

/* Zero for an absent attribute. */
uint32_t attribute_u32(const struct nlattr *attribute);
struct address attribute_address(const struct nlattr *attribute);
bool attribute_mac(const struct nlattr *attribute, uint8_t mac[6]);
