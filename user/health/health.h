/* Health checks: non-blocking probes, and rise and fall. */
#pragma once

#include <event2/event.h>

#include "config/types.h"

enum health_state {
	HEALTH_PENDING, /* no probe has finished; the first one decides */
	HEALTH_UP,
	HEALTH_DOWN,
};

#define HEALTH_DETAIL_SIZE 96

struct check {
	enum health_state state;
	char detail[HEALTH_DETAIL_SIZE]; /* why the last probe failed */
};

struct health_hooks {
	/* Some check changed state. Results that arrive together make one call. */
	void (*changed)(void *context);
	/* via: vip. Forwards one IP packet to a backend, as the service's traffic is forwarded. */
	void (*forward)(void *context, uint16_t route, const void *packet, size_t size);
	void *context;
};

struct health;

struct health *health_open(struct event_base *base, const struct health_hooks *hooks);
void health_close(struct health *health);

/* Fails if checks of this kind cannot run here, as with an unreadable ca-file. */
int health_prepare(struct health *health, const struct service_config *service, struct error *err);

/*
 * Probes a backend of a prepared service until it is let go. Watchers of an equal target share one
 * check. A check that is new starts in state `initial`. `route` is passed to the forward hook.
 */
const struct check *health_watch(struct health *health, const struct service_config *service,
				 const struct address *backend, uint16_t route,
				 enum health_state initial);
void health_unwatch(struct health *health, const struct check *check);
