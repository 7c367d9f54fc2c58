#include "dataplane/tracer.h"

#include <bpf/libbpf.h>
#include <errno.h>
#include <stdlib.h>

#include "dataplane/backends.h"
#include "dataplane/internal.h"

/* Busy CPUs could keep the ring from ever being empty. */
#define EVENTS_AT_A_TIME 1024

struct tracer {
	const struct dataplane *dataplane;
	struct ring_buffer *ring;
	trace_handler *handler;
	void *context;
	unsigned int taken;
};

static struct traced_packet decode(const struct dataplane *dataplane,
				   const struct trace_event *event)
{
	static const char *const whys[UINT8_MAX + 1] = {
#define X(id, name) [WHY_##id] = (name),
		WHYS(X)
#undef X
	};
	static const char *const drops[UINT8_MAX + 1] = {
#define X(id, name, meaning) [DROP_##id] = (name),
		DROP_REASONS(X)
#undef X
	};
	const struct flow *flow = &event->flow;

	return (struct traced_packet){
		.time_ns = event->time,
		.ifindex = event->ifindex,
		.protocol = flow->protocol,
		.source = { address_of(&flow->client, flow->ipv6), ntohs(flow->ports) },
		.destination = { address_of(&flow->vip, flow->ipv6), ntohs(flow->ports >> 16) },
		.pool = event->service,
		.slot = event->slot == NO_SLOT ? -1 : (int64_t)event->slot,
		.backend = event->backend ? backend_address(dataplane, event->backend)
					  : (struct address){},
		.why = event->drop ? NULL : whys[event->why],
		.drop = drops[event->drop],
		.is_icmp_error = event->is_error,
		.length = event->length,
		.frame = event->frame,
		.frame_size = MIN(event->length, TRACE_FRAME),
	};
}

static int take(void *context, void *event, size_t size)
{
	struct tracer *tracer = context;

	if (!tracer->handler || size < sizeof(struct trace_event))
		return 0;

	struct traced_packet packet = decode(tracer->dataplane, event);

	tracer->handler(&packet, tracer->context);
	return ++tracer->taken < EVENTS_AT_A_TIME ? 0 : -EAGAIN;
}

static void switch_on(struct shared *shared, const struct trace_request *request)
{
	uint32_t flags = TRACE_ON | (request->drops ? TRACE_DROPS : 0) |
			 (request->pool ? TRACE_SERVICE : 0) | (request->port ? TRACE_PORT : 0) |
			 (request->client.family ? TRACE_CLIENT : 0) |
			 (request->backend.family ? TRACE_BACKEND : 0);

	shared->trace = (struct trace_filter){
		.until = (now_ms() + request->seconds * 1000ULL) * 1000000,
		.client = ip_of(&request->client),
		.backend = ip_of(&request->backend),
		.service = request->pool,
		.rate = request->rate,
		.port = htons(request->port),
	};
	__atomic_store_n(&shared->trace_flags, flags, __ATOMIC_SEQ_CST);
}

struct tracer *tracer_start(const struct dataplane *dataplane, const struct trace_request *request,
			    trace_handler *handler, void *context, struct error *err)
{
	struct tracer *tracer = xcalloc(1, sizeof(*tracer));

	tracer->ring = ring_buffer__new(dataplane->traces, take, tracer, NULL);
	if (!tracer->ring) {
		fail_bpf(err, "open the trace buffer", errno);
		free(tracer);
		return NULL;
	}
	ring_buffer__consume(tracer->ring); /* what the last trace left unread */
	tracer->handler = handler;
	tracer->context = context;
	tracer->dataplane = dataplane;
	switch_on(dataplane->shared, request);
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
	__atomic_store_n(&tracer->dataplane->shared->trace_flags, 0, __ATOMIC_SEQ_CST);
	ring_buffer__free(tracer->ring);
	free(tracer);
}
