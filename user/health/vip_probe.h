/*
 * via: vip. A probe cannot simply connect to the VIP: the kernel would choose the route, and it
 * would refuse the replies if the VIP is also this host's or if rp_filter is strict. So the probe
 * connects to a stand-in address, and its packets are translated in both directions:
 *
 *   probe's socket --> stand-in:P | TUN |    source:P --> VIP:port, by the forward hook
 *   probe's socket <-- stand-in:P | TUN |    source:P <-- VIP:port, from a packet socket
 *
 * P is a port that is reserved for the probe. It identifies the probe's packets in both directions.
 */
#pragma once

#include "health/probe.h"

/* The prober is shared by all such probes, and a struct vip_probe is the translation for one. */
struct vip_prober *vip_prober_open(struct event_base *base, const struct health_hooks *hooks);
void vip_prober_close(struct vip_prober *prober);

/* Sets up the TUN device, or fails if via: vip cannot work for this service on this host. */
int vip_prober_prepare(struct vip_prober *prober, const struct service_config *service,
		       struct error *err);
/* Each via: vip check holds the prober. The TUN device goes soon after the last release. */
void vip_prober_hold(struct vip_prober *prober);
void vip_prober_release(struct vip_prober *prober);

/* Sets the address to which the probe connects, or gives the probe its result. */
void vip_probe_begin(struct vip_prober *prober, struct probe *probe);
/* False if none of the probe's packets reached the TUN device, so that it tested nothing. */
bool vip_probe_was_sent(const struct vip_probe *vip_probe);
void vip_probe_end(struct vip_probe *vip_probe);
