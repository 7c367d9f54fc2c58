#pragma once

#include <event2/buffer.h>
#include <jansson.h>

#define METRICS_CONTENT_TYPE "text/plain; version=0.0.4; charset=utf-8"

/* The parts of a status document (docs/api.md) in Prometheus's text format. */
struct metrics *metrics_begin(const json_t *node, struct evbuffer *out);
void metrics_add_service(struct metrics *metrics, const json_t *service);
/* Writes the services' samples, and frees `metrics`. */
void metrics_end(struct metrics *metrics, struct evbuffer *out);
