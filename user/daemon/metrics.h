#pragma once

#include <event2/buffer.h>
#include <jansson.h>

/* Writes a status document (docs/api.md) in Prometheus's text format. */
void metrics_write(const json_t *status, struct evbuffer *out);
