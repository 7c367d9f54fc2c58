/* Health checks with `via: vip` reach a backend in the very frames that its traffic would. */
#pragma once

#include "util/base.h"

/* The forward hook of health.h. The context is the daemon, and the route is a backend's id. */
void probe_route_forward(void *context, uint16_t route, const void *packet, size_t size);
