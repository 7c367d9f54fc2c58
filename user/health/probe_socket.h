/* A probe's socket, which is held as the event that watches it. */
#pragma once

#include "health/probe.h"

/*
 * Begins to connect to probe->peer in the protocol of the probe's type, and has `ready` called with
 * the probe on `events`. On failure it gives the probe its result, and returns NULL.
 */
struct event *probe_socket_open(struct probe *probe, short events, event_callback_fn ready);
/* How a TCP connection attempt ended: 0 if the handshake was completed, or else an errno. */
int probe_socket_connect_error(int fd);
/* Accepts NULL. */
void probe_socket_close(struct event *watcher);
