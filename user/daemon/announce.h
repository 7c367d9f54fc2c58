/* Keeps a route for each VIP that this balancer can serve, for BIRD to export. */
#pragma once

#include "daemon/daemon.h"

/* `thorough` also asks the kernel whether the program is still attached. */
void announce(struct daemon *daemon, bool thorough);
