#include "daemon/trace.h"

#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "api/http.h"
#include "daemon/service.h"
#include "dataplane/tracer.h"
#include "util/must.h"

#define HTTP_CONFLICT 409
#define MOST_UNSENT (1 << 20) /* bytes; a client that reads more slowly misses events */

struct trace {
	struct daemon *daemon;
	struct evhttp_request *request;
	struct tracer *tracer;
	struct event *readable, *timer;
	struct evbuffer *lines;
	double boot_time; /* the wall clock when the monotonic one was zero */
};

static json_t *describe_end(const union ip *ip, bool ipv6, uint16_t port)
{
	struct endpoint end = { address_of(ip, ipv6), ntohs(port) };

	return json_string(port ? endpoint_text(&end).s : address_text(&end.address).s);
}

static json_t *describe_protocol(uint8_t protocol)
{
	if (protocol == IPPROTO_TCP || protocol == IPPROTO_UDP)
		return json_string(protocol_name(protocol));
	if (protocol == IPPROTO_ICMP || protocol == IPPROTO_ICMPV6)
		return json_string("icmp");
	return json_sprintf("%u", protocol);
}

static json_t *describe(const struct trace *trace, const struct trace_event *event)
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
	const struct live_service *service = service_by_id(trace->daemon, event->service);
	const struct link *link = net_link_by_index(trace->daemon->net, event->ifindex);
	struct address backend = backend_address(trace->daemon->dataplane->shared, event->backend);
	char frame[2 * TRACE_FRAME + 1] = "";

	for (size_t i = 0; i < MIN(event->length, TRACE_FRAME); i++)
		snprintf(frame + 2 * i, 3, "%02x", event->frame[i]);
	return json_pack("{sf so? so so so ss? so? ss? ss? ss? sb sI ss}", "time",
			 trace->boot_time + (double)event->time / 1e9, "interface",
			 link ? json_string(link->name) : NULL, "protocol",
			 describe_protocol(event->flow.protocol), "source",
			 describe_end(&event->flow.client, event->flow.ipv6, event->flow.ports),
			 "destination",
			 describe_end(&event->flow.vip, event->flow.ipv6, event->flow.ports >> 16),
			 "service", service ? service->revision->config->name : NULL, "slot",
			 event->slot == NO_SLOT ? NULL : json_integer(event->slot), "backend",
			 event->backend ? address_text(&backend).s : NULL, "why",
			 event->drop ? NULL : whys[event->why], "drop", drops[event->drop],
			 "icmp_error", event->is_error, "length", (json_int_t)event->length,
			 "frame", frame);
}

static void report(const struct trace_event *event, void *context)
{
	struct trace *trace = context;
	json_t *description = describe(trace, event);
	char *line = must(json_dumps(description, JSON_COMPACT | JSON_REAL_PRECISION(16)));

	evbuffer_add_printf(trace->lines, "%s\n", line);
	free(line);
	json_decref(description);
}

static void on_readable(evutil_socket_t fd, short events, void *context)
{
	struct trace *trace = context;
	struct evhttp_connection *connection = evhttp_request_get_connection(trace->request);

	(void)fd, (void)events;
	tracer_read(trace->tracer);
	if (connection && evbuffer_get_length(bufferevent_get_output(
				  evhttp_connection_get_bufferevent(connection))) < MOST_UNSENT)
		evhttp_send_reply_chunk(trace->request, trace->lines);
	evbuffer_drain(trace->lines, evbuffer_get_length(trace->lines));
}

void trace_stop(struct daemon *daemon)
{
	struct trace *trace = daemon->trace;

	if (!trace)
		return;
	daemon->trace = NULL;
	event_free(trace->readable);
	event_free(trace->timer);
	tracer_stop(trace->tracer);
	evbuffer_free(trace->lines);
	http_on_close(trace->request, NULL, NULL);
	evhttp_send_reply_end(trace->request);
	free(trace);
}

static void on_gone(void *daemon)
{
	trace_stop(daemon);
}

static void on_time_up(evutil_socket_t fd, short events, void *context)
{
	struct trace *trace = context;

	on_readable(fd, events, trace);
	trace_stop(trace->daemon);
}

static int read_number(const struct call *call, const char *name, uint32_t most, uint32_t *number,
		       struct error *err)
{
	const char *text = evhttp_find_header(&call->query, name);
	char *end;

	if (!text)
		return 0;

	unsigned long value = strtoul(text, &end, 10);

	if (*end || value < 1 || value > most)
		return failf(err, "%s is a number from 1 to %u", name, most);
	*number = value;
	return 0;
}

static int read_address(const struct call *call, const char *name, uint32_t flag, union ip *ip,
			uint32_t *flags, struct error *err)
{
	const char *text = evhttp_find_header(&call->query, name);
	struct address address;

	if (!text)
		return 0;
	if (address_parse(text, &address, err))
		return fail_within(err, "%s", name);
	*ip = ip_of(&address);
	*flags |= flag;
	return 0;
}

static void stream(struct trace *trace, uint32_t seconds)
{
	struct event_base *base = trace->daemon->base;
	struct timespec wall, monotonic;

	clock_gettime(CLOCK_REALTIME, &wall);
	clock_gettime(CLOCK_MONOTONIC, &monotonic);
	trace->boot_time = (double)(wall.tv_sec - monotonic.tv_sec) +
			   (double)(wall.tv_nsec - monotonic.tv_nsec) / 1e9;
	trace->lines = must(evbuffer_new());
	trace->readable = must(event_new(base, tracer_fd(trace->tracer), EV_READ | EV_PERSIST,
					 on_readable, trace));
	trace->timer = must(evtimer_new(base, on_time_up, trace));
	event_add(trace->readable, NULL);
	event_add(trace->timer, &(struct timeval){ .tv_sec = seconds });
	trace->daemon->trace = trace;
	http_on_close(trace->request, on_gone, trace->daemon);
	evhttp_add_header(evhttp_request_get_output_headers(trace->request), "Content-Type",
			  "application/x-ndjson");
	evhttp_send_reply_start(trace->request, HTTP_OK, "OK");
}

void trace_start(struct call *call)
{
	const char *name = evhttp_find_header(&call->query, "service");
	const struct live_service *service = name ? call_service(call, name) : NULL;
	struct trace_filter filter = { .rate = 100, .service = service ? service->id : 0 };
	uint32_t flags =
		(call_flag(call, "drops") ? TRACE_DROPS : 0) | (service ? TRACE_SERVICE : 0);
	uint32_t seconds = 60, port = 0;
	struct error err;

	if (name && !service)
		return;
	if (read_number(call, "rate", 10000, &filter.rate, &err) ||
	    read_number(call, "seconds", 3600, &seconds, &err) ||
	    read_number(call, "port", UINT16_MAX, &port, &err) ||
	    read_address(call, "client", TRACE_CLIENT, &filter.client, &flags, &err) ||
	    read_address(call, "backend", TRACE_BACKEND, &filter.backend, &flags, &err)) {
		call_refuse(call, HTTP_BADREQUEST, "%s", err.text);
		return;
	}
	if (call->daemon->trace || !call->daemon->reconciler) {
		call_refuse(call, HTTP_CONFLICT, "another trace is running; end that one first");
		return;
	}
	filter.port = htons(port);
	filter.until = (now_ms() + seconds * 1000ULL) * 1000000;

	struct trace *trace = xcalloc(1, sizeof(*trace));

	trace->daemon = call->daemon;
	trace->request = call->request;
	trace->tracer = tracer_start(call->daemon->dataplane, flags | (port ? TRACE_PORT : 0),
				     &filter, report, trace, &err);
	if (trace->tracer) {
		stream(trace, seconds);
	} else {
		call_refuse(call, HTTP_INTERNAL, "%s", err.text);
		free(trace);
	}
}
