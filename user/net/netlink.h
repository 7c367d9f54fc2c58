/* Questions to the kernel over a routing socket. It answers in the call, so nothing waits. */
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
/* A socket that hears of every change in the groups, except those made through `ours`. */
int netlink_listen(struct netlink *netlink, const int *groups, size_t count,
		   const struct netlink *ours);
void netlink_close(struct netlink *netlink);

/* Returns the family's header, zeroed. A request without a reader needs NLM_F_ACK. */
void *request_start(union request *request, uint16_t type, uint16_t flags, size_t header_size);
void request_put_address(union request *request, uint16_t type, const struct address *address);

/* The reader must not use the same socket. A dump that a change interrupted gives -EINTR. */
int netlink_ask(struct netlink *netlink, union request *request, netlink_reader *read,
		void *context);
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
