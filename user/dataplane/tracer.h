/* Switches the program's trace on and off, and reads its events. */
#pragma once

#include "dataplane/dataplane.h"

struct tracer;

/* Which packets to report. A field that is zero keeps them all. */
struct trace_request {
	uint32_t pool;
	struct address client, backend;
	uint32_t port; /* the client's */
	bool drops;
	uint32_t rate;	  /* at most so many a second on each CPU */
	uint32_t seconds; /* then the program ends the trace itself, should the daemon have died */
};

/* For an ICMP error, the endpoints are those of the flow that it is about. */
struct traced_packet {
	uint64_t time_ns; /* CLOCK_MONOTONIC */
	int ifindex;
	uint8_t protocol;
	struct endpoint source, destination; /* the port is 0 if the packet shows none */
	uint32_t pool;			     /* 0: none */
	int64_t slot;			     /* -1: none */
	struct address backend;		     /* family 0: none */
	const char *why, *drop;		     /* one of them is NULL */
	bool is_icmp_error;
	uint32_t length;
	const uint8_t *frame; /* its first bytes, as they arrived */
	size_t frame_size;
};

typedef void trace_handler(const struct traced_packet *packet, void *context);

struct tracer *tracer_start(const struct dataplane *dataplane, const struct trace_request *request,
			    trace_handler *handler, void *context, struct error *err);
/* Readable when tracer_read() has something to report. */
int tracer_fd(const struct tracer *tracer);
void tracer_read(struct tracer *tracer);
void tracer_stop(struct tracer *tracer);
