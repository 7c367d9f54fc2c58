#pragma once

#include <event2/buffer.h>
#include <jansson.h>

#define METRICS_CONTENT_TYPE "text/plain; version=0.0.4; charset=utf-8"

/* Writes a status document (docs/api.md) in Prometheus's text format. */
void metrics_write(const json_t *status, struct evbuffer *out);
