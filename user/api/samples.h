/* GET /v1/services/NAME/backends/ADDR/packets: a stream of a backend's counter and its samples. */
#pragma once

#include <event2/http.h>

#include "util/error.h"

struct dataplane;
struct sample_streams;

struct sampled_backend {
	uint16_t id;
	uint64_t
		packets; /* as in the status, but read from the kernel now and never from a cache */
	const char *state; /* as in the status; a string constant */
};

/* Finds a backend by address or, failing that, by name. Fails if it or its service is missing. */
typedef int sampled_backend_lookup(void *context, const char *service, const char *backend,
				   struct sampled_backend *found, struct error *err);

struct sample_streams *sample_streams_open(struct event_base *base,
					   const struct dataplane *dataplane,
					   sampled_backend_lookup *lookup, void *context);
/* Ends every stream. Call it before the HTTP server and the data plane close. Accepts NULL. */
void sample_streams_close(struct sample_streams *streams);

/* Answers the request, with a stream or a refusal. */
void sample_streams_serve(struct sample_streams *streams, struct evhttp_request *request,
			  const char *service, const char *backend);
