/* The client of shuntd's HTTP API. */
#pragma once

#include <jansson.h>
#include <stdint.h>
#include <sys/types.h>

#include "cli/cli.h"
#include "util/error.h"

enum api_method {
	API_GET,
	API_POST,
	API_PUT,
	API_PATCH,
	API_DELETE
};

/*
 * Receives a stream. It is called with NULL once the daemon has accepted the request, and then with
 * one or more whole lines at a time, without the last newline. It may alter them. It returns
 * whether to go on.
 */
typedef bool api_reader(char *lines, void *context);

/* Starts as { method, "/v1/..." }. The functions below build on that. */
struct request {
	enum api_method method;
	const char *path;
	char *target; /* the path with what was added to it */
	char *body;   /* from malloc() */
	size_t body_size;
	int silence_limit;    /* seconds without a byte before giving up; 0 for the default */
	uint64_t deadline_ms; /* the now_ms() at which to give up; 0 for none */
	api_reader *reader;   /* for api_stream() */
	void *context;
	bool stops_on_signal; /* SIGINT and SIGTERM end the stream, and not the process */

	/* Set by the call. */
	int status;   /* 0 if no answer came */
	int os_error; /* why there was no connection */
	pid_t daemon; /* 0 if it is not in this PID namespace */
	bool timed_out;
	size_t answer_size;
};

/* Adds "/NAME" to the path. */
void request_segment(struct request *request, const char *name);
/* Each adds to the query, unless the value is NULL, false or 0. */
void request_query(struct request *request, const char *key, const char *value);
void request_number(struct request *request, const char *key, long value);
/* Sets the body, and releases the reference to it. */
void request_json(struct request *request, json_t *body);

/*
 * Each sends the request, and frees its target and body. On failure, err has the daemon's refusal
 * or another cause. The caller frees the answer.
 */
char *api_call(const struct cli *cli, struct request *request, struct error *err);
json_t *api_call_json(const struct cli *cli, struct request *request, struct error *err);
int api_stream(const struct cli *cli, struct request *request, struct error *err);

/* The status of one service, or of all if `service` is NULL. */
json_t *api_status(const struct cli *cli, const char *service, struct error *err);
/*
 * The status of a backend, given by address or by name: an empty object if its service has none
 * such. `deadline_ms` is as in a request.
 */
json_t *api_backend_status(const struct cli *cli, const char *service, const char *backend,
			   uint64_t deadline_ms, struct error *err);
