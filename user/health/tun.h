/*
 * Captures the packets of `via: vip` probes. What a probe sends to the stand-in address is routed
 * to a TUN device, and packet sockets see the replies before the host's stack does. The kernel
 * removes the device and its routes when the process ends.
 */
#pragma once

#include <event2/event.h>

#include "health/segment.h"

/* The least that IPv6 allows, so that a probe fits any tunnel. */
#define TUN_MTU 1280

struct tun_hooks {
	void (*sent)(void *context, const struct segment *segment); /* to the stand-in address */
	void (*replied)(void *context, const struct segment *segment);
	void *context;
};

struct tun;

/* Opens no device or socket until tun_prepare(). */
struct tun *tun_new(struct event_base *base, const struct tun_hooks *hooks);
void tun_free(struct tun *tun);

/* Sets up whatever is missing for the family, and gives its stand-in address. */
int tun_prepare(struct tun *tun, int family, struct address *stand_in, struct error *err);
/* Makes the next tun_prepare() bring the device up and add its routes again. */
void tun_recheck_routes(struct tun *tun);
/* Closes the device and the sockets, until the next tun_prepare(). */
void tun_release(struct tun *tun);

/* Lets packets from a VIP to one of this host's addresses reach the `replied` hook. */
int tun_expect_replies(struct tun *tun, const struct address *vip, const struct address *local);
/* Hands a packet to this host's stack, as if it came from the stand-in address. */
void tun_deliver(struct tun *tun, const void *packet, size_t size);
