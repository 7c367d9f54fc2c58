/* The HTTP API of docs/api.md, on the Unix socket, and the metrics listener. */
#pragma once

#include "api/http.h"
#include "config/state.h"
#include "reconcile/changes.h"

/* What the API reads. It changes things only through `changes`. They all outlast it. */
struct api_parts {
	struct event_base *base;
	const struct state *state;
	const struct model *model;
	const struct interfaces *interfaces;
	struct net *net;
	struct dataplane *dataplane;
};

struct api;

struct api *api_new(const struct api_parts *parts);
/* The hooks through which a change opens, moves or closes the metrics listener. */
struct config_hooks api_config_hooks(struct api *api);
/* Starts answering on the socket. The first config must be in force. */
void api_serve(struct api *api, struct http_server *socket, struct changes *changes);
/* Ends the streams, and refuses new ones. */
void api_stop(struct api *api);
/* Before the socket closes, which frees its requests. */
void api_free(struct api *api);
