/* Why a packet was dropped. One code is at once the return value, the counter and the trace. */
#pragma once

/* The numbers index a map that outlives the daemon: add at the end only. */
#define DROP_REASONS(X)                                                                      \
	X(NO_BACKEND, "no_backend", "the service has no usable backend")                     \
	X(NO_NEXT_HOP, "no_next_hop", "there is no route or neighbour for the backend")      \
	X(MALFORMED_IP, "malformed_ip", "the IP header's version or a length is wrong")      \
	X(MALFORMED_L4, "malformed_l4", "the TCP, UDP or ICMP header is cut short or wrong") \
	X(TOO_MANY_HEADERS, "too_many_headers", "more than 8 IPv6 extension headers")        \
	X(TOO_BIG, "too_big", "it does not fit the path to the backend")                     \
	X(FRAGMENT_OUT_OF_ORDER, "fragment_out_of_order", "it came before the first piece")  \
	X(ICMP_UNMATCHED, "icmp_unmatched", "an ICMP error quotes too little of its flow")   \
	X(NO_HEADROOM, "no_headroom", "the driver left no room for the headers")

enum drop {
	DROP_NONE,
#define X(id, name, meaning) DROP_##id,
	DROP_REASONS(X)
#undef X
	DROP_COUNT
};
