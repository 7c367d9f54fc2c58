/* The program and its maps: loading them, or taking over those that are running. */
#pragma once

#include "model/rules.h"

struct dataplane;

/*
 * Loads our program. If one of the interfaces has a Shunt program, its maps are taken over, and so
 * is the program itself if it is the same as ours. No interface is changed.
 */
struct dataplane *dataplane_open(const int *ifindexes, size_t count, struct error *err);
/* Leaves the program attached and forwarding. */
void dataplane_close(struct dataplane *dataplane);

uint32_t dataplane_program_id(const struct dataplane *dataplane);
/* What an earlier daemon left. Free it with found_clear(). */
void dataplane_find(const struct dataplane *dataplane, struct found *found);

/*
 * Sends an IP packet to a backend in the very frame that its traffic would be in. `only_ifindex`
 * is the first interface. If it cannot be sent, it is lost.
 */
void dataplane_send_probe(struct dataplane *dataplane, uint16_t backend, int only_ifindex,
			  const void *packet, size_t size);
/* The most bytes that forwarding adds to a packet. */
int dataplane_overhead(enum forward forward, bool ipv6, bool second_chance);
