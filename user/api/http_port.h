/*
 * Hands a TCP port from one listener to another whose address overlaps, as 0.0.0.0 and 127.0.0.1
 * do.
 */
#pragma once

#include "util/address.h"

/*
 * Returns a socket that is bound to `wanted` but does not listen, or -1 with errno. `holder` is a
 * socket that listens on `held`, and goes on doing so. Any other user of the address is a conflict.
 */
int http_port_reserve(const struct endpoint *wanted, const struct endpoint *held, int holder);
/* Makes such a socket listen, once the holder is closed. Returns 0, or -1 with errno. */
int http_port_listen(int fd, int backlog);
