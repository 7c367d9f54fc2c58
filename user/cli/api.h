/* The client of shuntd's HTTP API. */
#pragma once

#include <event2/buffer.h>
#include <event2/http.h>
#include <jansson.h>
#include <sys/types.h>

#include "cli/cli.h"
#include "util/error.h"

/*
 * Gets a good answer as it arrives: first with nothing, once the daemon has accepted the request.
 * It takes from `received` what it can use, and returns whether to go on.
 */
typedef bool api_reader(struct evbuffer *received, void *context);

/* Starts as { method, "/v1/..." }. The functions below build on that. */
struct request {
	enum evhttp_cmd_type method;
	const char *path;
	char *target; /* the path with what was added to it */
	char *body;   /* from malloc() */
	size_t body_size;
	int patience; /* seconds of silence before giving up; 0 for the default */
	api_reader *reader;
	void *context;

	/* Set by the call. */
	int status;   /* 0 if no answer came */
	int os_error; /* why there was no connection */
	pid_t daemon; /* 0 if it is not in this PID namespace */
};

/* Adds "/NAME" to the path. */
void request_segment(struct request *request, const char *name);
/* Each adds to the query, unless the value is NULL, false or 0. */
void request_query(struct request *request, const char *key, const char *value);
void request_number(struct request *request, const char *key, long value);
/* Takes the reference. */
void request_json(struct request *request, json_t *body);

/*
 * Sends the request, and frees its target and body. Returns the answer's body, or NULL with the
 * daemon's refusal or another cause in err. With a reader, SIGINT and SIGTERM end the call well.
 */
struct evbuffer *api_call(const struct cli *cli, struct request *request, struct error *err);
json_t *api_call_json(const struct cli *cli, struct request *request, struct error *err);

/* Of all services if `service` is NULL. */
json_t *api_status(const struct cli *cli, const char *service, struct error *err);
