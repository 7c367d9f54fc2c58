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
	/* When the latest probe that passed began, by now_ms(); 0 if none has passed. */
	uint64_t passed_at;
	/*
	 * When a probe last failed while the state was HEALTH_UP, by now_ms(). A probe that passes
	 * leaves it set, and a change of state resets it to 0.
	 */
	uint64_t missed_at;
};

struct health_hooks {
	/*
	 * Some check changed state, or has the answer to health_ask(). Results that arrive together
	 * make one call.
	 */
	void (*changed)(void *context);
	/* via: vip. Forwards one IP packet to a backend, as the service's traffic is forwarded. */
	void (*forward)(void *context, uint16_t backend_id, const void *packet, size_t size);
	void *context;
};

struct health;

struct health *health_open(struct event_base *base, const struct health_hooks *hooks);
void health_close(struct health *health);

/* Fails if checks of this kind cannot run here, as with an unreadable ca-file. */
int health_prepare(struct health *health, const struct service_config *service, struct error *err);

/*
 * Probes a backend of a prepared service until health_unwatch(). Watchers of an equal target share
 * one check. A check that is new starts in state `initial`. `backend_id` is passed to the forward
 * hook.
 */
const struct check *health_watch(struct health *health, const struct service_config *service,
				 const struct address *backend, uint16_t backend_id,
				 enum health_state initial);
void health_unwatch(struct health *health, const struct check *check);

/*
 * Asks for the result of a probe that begins at or after `since`, which is not later than now_ms().
 * Unless such a probe has passed, is running or is queued, an extra one starts as soon as possible.
 * That sets passed_at or missed_at and nothing else: it counts toward neither `rise` nor `fall`.
 * The `changed` hook is called in the turn of the loop after the result. Asking again with the same
 * `since`, or an earlier one, does nothing.
 */
void health_ask(struct health *health, const struct check *check, uint64_t since);
