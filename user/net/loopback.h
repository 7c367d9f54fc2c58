/* A backend's VIPs on the loopback link. These need no event loop. */
#pragma once

#include "net/link.h"

/* Both return 0 or a negative errno. */
int loopback_set_up(bool up);
/* Adds or removes the VIP. It is marked as Shunt's, and is never a source of new connections. */
int loopback_set_vip(const struct address *vip, bool present);

/* Whether loopback_set_vip() added the address, in this process or another. */
bool loopback_is_our_vip(const struct link_address *address);
