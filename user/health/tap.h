/*
 * The two places where the daemon gets at the packets of `via: vip` probes: a TUN device, which is
 * the way to a stand-in address, and packet sockets that see replies before the host's stack does.
 * All of it vanishes with the process.
 */
#pragma once

#include <event2/event.h>

#include "health/segment.h"

/* The least that IPv6 allows, so that a probe fits any tunnel. */
#define TAP_MTU 1280

struct tap_hooks {
	void (*sent)(void *context, const struct segment *segment); /* to the stand-in address */
	void (*replied)(void *context, const struct segment *segment);
	void *context;
};

struct tap;

/* Holds nothing of the kernel's until tap_prepare(). */
struct tap *tap_new(struct event_base *base, const struct tap_hooks *hooks);
void tap_free(struct tap *tap);

/* Sets up whatever is missing for the family, and gives its stand-in address. */
int tap_prepare(struct tap *tap, int family, struct address *stand_in, struct error *err);
/* Makes the next tap_prepare() see to the device's routes again. */
void tap_doubt(struct tap *tap);
/* Gives everything back, until the next tap_prepare(). */
void tap_release(struct tap *tap);

/* Asks for the packets that come from a VIP to one of this host's addresses. */
int tap_await(struct tap *tap, const struct address *vip, const struct address *local);
/* Hands a packet to this host's stack, as if it came from the stand-in address. */
void tap_deliver(struct tap *tap, const void *packet, size_t size);
