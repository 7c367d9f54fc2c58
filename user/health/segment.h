/* What an IP packet carries, apart from its header, so that it can be sent with other addresses. */
#pragma once

#include <stddef.h>

#include "util/address.h"

#define SEGMENT_MAX_PACKET (40 + UINT16_MAX)

struct segment {
	struct endpoint source, destination;
	uint8_t protocol;     /* IPPROTO_TCP or IPPROTO_UDP */
	const uint8_t *bytes; /* from the TCP or UDP header on; within the packet that was read */
	size_t size;
	/*
	 * Not 0: the packet was an ICMP "destination unreachable", and this is its errno. The
	 * endpoints are then those that a reply would have had, and there are no bytes.
	 */
	int error;
};

/* False for anything else. The first fragment of a datagram counts as a shorter datagram. */
bool segment_read(const uint8_t *packet, size_t size, struct segment *out);
/* Writes a whole IP packet with fresh checksums, and returns its size. */
size_t segment_write(const struct segment *segment, uint8_t ttl,
		     uint8_t packet[SEGMENT_MAX_PACKET]);
