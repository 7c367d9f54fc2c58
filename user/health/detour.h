/*
 * via: vip. A probe cannot simply connect to the VIP: the kernel would choose the way, and it would
 * refuse the replies if the VIP is also this host's or if rp_filter is strict. So the probe
 * connects to a stand-in address, and its packets are translated in both directions:
 *
 *   probe's socket --> stand-in:P | TUN |    source:P --> VIP:port, by the forward hook
 *   probe's socket <-- stand-in:P | TUN |    source:P <-- VIP:port, from a packet socket
 *
 * P is a port that the detour holds, and by which both directions find it.
 */
#pragma once

#include "health/probe.h"

struct detours *detours_open(struct event_base *base, const struct health_hooks *hooks);
void detours_close(struct detours *detours);

int detours_prepare(struct detours *detours, const struct service_config *service,
		    struct error *err);
/* One for each check that takes detours. Shortly after the last is let go, so is the device. */
void detours_hold(struct detours *detours);
void detours_release(struct detours *detours);

/* Sets the probe's peer, or gives the probe its verdict. */
void detour_begin(struct probe *probe);
/* False if the probe's packets never came this way, so that it tested nothing. */
bool detour_was_taken(const struct detour *detour);
void detour_end(struct detour *detour);
