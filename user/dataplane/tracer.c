#include "dataplane/tracer.h"

#include <bpf/libbpf.h>
#include <errno.h>
#include <stdlib.h>

/* Busy CPUs could keep the ring from ever being empty. */
#define EVENTS_AT_A_TIME 1024

struct tracer {
	struct shared *shared;
	struct ring_buffer *ring;
	void (*report)(const struct trace_event *event, void *context);
	void *context;
	unsigned int taken;
};

static int take(void *context, void *event, size_t size)
{
	struct tracer *tracer = context;

	if (!tracer->report)
		return 0;
	if (size >= sizeof(struct trace_event))
		tracer->report(event, tracer->context);
	return ++tracer->taken < EVENTS_AT_A_TIME ? 0 : -EAGAIN;
}

struct tracer *tracer_start(const struct dataplane *dataplane, uint32_t flags,
			    const struct trace_filter *filter,
			    void (*report)(const struct trace_event *event, void *context),
			    void *context, struct error *err)
{
	struct tracer *tracer = xcalloc(1, sizeof(*tracer));

	tracer->ring = ring_buffer__new(dataplane->traces, take, tracer, NULL);
	if (!tracer->ring) {
		fail_bpf(err, "open the trace buffer", errno);
		free(tracer);
		return NULL;
	}
	ring_buffer__consume(tracer->ring); /* what the last trace left unread */
	tracer->report = report;
	tracer->context = context;
	tracer->shared = dataplane->shared;
	tracer->shared->trace = *filter;
	__atomic_store_n(&tracer->shared->trace_flags, flags | TRACE_ON, __ATOMIC_SEQ_CST);
	return tracer;
}

int tracer_fd(const struct tracer *tracer)
{
	return ring_buffer__epoll_fd(tracer->ring);
}

void tracer_read(struct tracer *tracer)
{
	tracer->taken = 0;
	ring_buffer__consume(tracer->ring);
}

void tracer_stop(struct tracer *tracer)
{
	__atomic_store_n(&tracer->shared->trace_flags, 0, __ATOMIC_SEQ_CST);
	ring_buffer__free(tracer->ring);
	free(tracer);
}
