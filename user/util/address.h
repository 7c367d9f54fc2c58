/* IPv4 and IPv6 addresses, as one type. */
#pragma once

#include <netinet/in.h>
#include <stdbool.h>
#include <stdint.h>

#include "util/error.h"

/* Unused bytes are zero, so that two addresses compare as memory. */
struct address {
	uint8_t family; /* AF_INET or AF_INET6; 0 for none */
	uint8_t bytes[16];
};

struct endpoint {
	struct address address;
	uint16_t port; /* host order; 0 for any */
};

/* Returned by value, so that `address_text(a).s` can be an argument of printf. */
struct address_text {
	char s[64];
};

int address_parse(const char *text, struct address *out, struct error *err);
/* The canonical form (RFC 5952). */
struct address_text address_text(const struct address *address);
struct address address_from(int family, const void *bytes);
int address_compare(const struct address *a, const struct address *b);

/* In fe80::/10. */
static inline bool address_is_link_local(const struct address *address)
{
	return address->family == AF_INET6 && address->bytes[0] == 0xfe &&
	       address->bytes[1] >> 6 == 2;
}

static inline unsigned int address_size(const struct address *address)
{
	return address->family == AF_INET ? 4 : 16;
}

/* ADDR:PORT or [ADDR]:PORT. The port may be "any". */
int endpoint_parse(const char *text, struct endpoint *out, struct error *err);
/* ADDR:PORT/PROTO, where PROTO is tcp or udp. */
int endpoint_parse_service(const char *text, struct endpoint *out, uint8_t *protocol,
			   struct error *err);
struct address_text endpoint_text(const struct endpoint *endpoint);
socklen_t endpoint_to_sockaddr(const struct endpoint *endpoint, struct sockaddr_storage *out);

static inline const char *protocol_name(uint8_t protocol)
{
	return protocol == IPPROTO_TCP ? "tcp" : "udp";
}
