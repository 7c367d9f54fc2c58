/* Keeps an evhttp server's clients within limits on their number, memory and time. */
#pragma once

#include <event2/listener.h>

#include "api/http.h"

struct http_limits {
	unsigned int connections;
	size_t body;   /* of one request */
	size_t memory; /* requests and replies that are buffered, over all connections */
};

struct http_clients;

/* The listener must be disabled and bound to `http`. Returns NULL with errno on failure. */
struct http_clients *http_clients_open(struct evhttp *http, struct evconnlistener *listener,
				       const struct http_limits *limits);
/* From now on the listener is enabled whenever there is room. */
void http_clients_start(struct http_clients *clients, http_handler *handler, void *context);
/* Call it after evhttp_free(). */
void http_clients_close(struct http_clients *clients);
