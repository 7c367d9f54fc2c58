/* HTTP listeners, with limits that keep any client from stalling or exhausting the daemon. */
#pragma once

#include <event2/http.h>
#include <jansson.h>

#include "util/address.h"

struct http_server;
typedef void http_handler(struct evhttp_request *request, void *context);

/*
 * Claims the socket, closed to other users. It refuses if a daemon is there already, and replaces
 * what a dead one left. Clients wait until http_start().
 */
struct http_server *http_listen_unix(struct event_base *base, const char *path, struct error *err);
/*
 * Claims a TCP address for a server that accepts GET and HEAD alone, and no body. The address may
 * overlap that of `replaced` (or NULL), which goes on answering. Close that one before starting
 * this one, or close this one to keep it.
 */
struct http_server *http_listen_read_only(struct event_base *base, const struct endpoint *endpoint,
					  const struct http_server *replaced, struct error *err);
void http_start(struct http_server *server, http_handler *handler, void *context);
void http_close(struct http_server *server);

/*
 * Calls `gone` if the client leaves, or is dropped, before the reply is complete; NULL cancels
 * that. The request must still be answered or ended, in `gone` or later, which frees it. Until the
 * reply begins, a client that has only closed its sending side has not left; over TCP that cannot
 * be told from a full close, so there it takes a reset. Use this in place of
 * evhttp_connection_set_closecb() and evhttp_request_set_on_complete_cb(), which the limits need.
 */
void http_on_close(struct evhttp_request *request, void (*gone)(void *context), void *context);

/* Empties body. Unlike evhttp_send_reply(), it answers HEAD with the headers alone. */
void http_reply(struct evhttp_request *request, int status, const char *content_type,
		struct evbuffer *body);
/* Adds to a body that is made in parts. The flags are jansson's. */
int http_put_json(struct evbuffer *text, const json_t *value, size_t flags);
/* Takes the reference to body. */
void http_reply_json(struct evhttp_request *request, int status, json_t *body);
/* {"error": text} */
void http_reply_error(struct evhttp_request *request, int status, const char *text);
