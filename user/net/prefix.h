/* IPv4 and IPv6 prefixes, such as 192.0.2.0/24. */
#pragma once

#include "util/address.h"

/* The address's bits beyond the length are zero. */
struct prefix {
	struct address address;
	uint8_t length;
};

/* The prefix of that length that contains the address. */
struct prefix prefix_of(const struct address *address, unsigned int length);
/* The /32 or /128 that contains just this address. */
struct prefix prefix_of_host(const struct address *address);
bool prefix_contains(const struct prefix *prefix, const struct address *address);
struct address_text prefix_text(const struct prefix *prefix);
