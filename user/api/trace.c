#include "api/trace.h"

#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "api/status.h"
#include "dataplane/tracer.h"
#include "util/must.h"

#define HTTP_CONFLICT 409
#define MOST_UNSENT (1 << 20) /* bytes; a client that reads more slowly misses events */

struct trace {
	struct api *api;
	struct evhttp_request *request;
	struct tracer *tracer;
	struct event *readable, *timer;
	struct evbuffer *lines;
	double boot_time; /* the wall clock when the monotonic one was zero */
};

static json_t *describe_protocol(uint8_t protocol)
{
	if (protocol == IPPROTO_TCP || protocol == IPPROTO_UDP)
		return json_string(protocol_name(protocol));
	if (protocol == IPPROTO_ICMP || protocol == IPPROTO_ICMPV6)
		return json_string("icmp");
	return json_sprintf("%u", protocol);
}

static json_t *describe_frame(const struct traced_packet *packet)
{
	char *hex = xcalloc(2 * packet->frame_size + 1, 1);

	for (size_t i = 0; i < packet->frame_size; i++)
		snprintf(hex + 2 * i, 3, "%02x", packet->frame[i]);

	json_t *string = json_string(hex);

	free(hex);
	return string;
}

static json_t *describe(const struct trace *trace, const struct traced_packet *packet)
{
	const struct api_parts *parts = &trace->api->parts;
	const struct pool *pool = model_pool(parts->model, packet->pool);
	const struct link *link = net_link_by_index(parts->net, packet->ifindex);

	return json_pack("{sf so? so so so ss? so? ss? ss? ss? sb sI so}", "time",
			 trace->boot_time + (double)packet->time_ns / 1e9, "interface",
			 link ? json_string(link->name) : NULL, "protocol",
			 describe_protocol(packet->protocol), "source",
			 status_of_endpoint(&packet->source), "destination",
			 status_of_endpoint(&packet->destination), "service",
			 pool && pool->revision ? pool->revision->config->name : NULL, "slot",
			 packet->slot < 0 ? NULL : json_integer(packet->slot), "backend",
			 packet->backend.family ? address_text(&packet->backend).s : NULL, "why",
			 packet->why, "drop", packet->drop, "icmp_error", packet->is_icmp_error,
			 "length", (json_int_t)packet->length, "frame", describe_frame(packet));
}

static void report(const struct traced_packet *packet, void *context)
{
	struct trace *trace = context;
	json_t *description = describe(trace, packet);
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

void trace_stop(struct api *api)
{
	struct trace *trace = api->trace;

	if (!trace)
		return;
	api->trace = NULL;
	event_free(trace->readable);
	event_free(trace->timer);
	tracer_stop(trace->tracer);
	evbuffer_free(trace->lines);
	http_on_close(trace->request, NULL, NULL);
	evhttp_send_reply_end(trace->request);
	free(trace);
}

static void on_gone(void *api)
{
	trace_stop(api);
}

static void on_time_up(evutil_socket_t fd, short events, void *context)
{
	struct trace *trace = context;

	on_readable(fd, events, trace);
	trace_stop(trace->api);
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

static int read_address(const struct call *call, const char *name, struct address *address,
			struct error *err)
{
	const char *text = evhttp_find_header(&call->query, name);

	return text && address_parse(text, address, err) ? fail_within(err, "%s", name) : 0;
}

static void stream(struct trace *trace, uint32_t seconds)
{
	struct event_base *base = trace->api->parts.base;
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
	trace->api->trace = trace;
	http_on_close(trace->request, on_gone, trace->api);
	evhttp_add_header(evhttp_request_get_output_headers(trace->request), "Content-Type",
			  "application/x-ndjson");
	evhttp_send_reply_start(trace->request, HTTP_OK, "OK");
}

void trace_start(struct call *call)
{
	const char *name = evhttp_find_header(&call->query, "service");
	const struct service *service = name ? call_service(call, name) : NULL;
	struct trace_request wanted = { .pool = service ? service->pool->id : 0,
					.drops = call_flag(call, "drops"),
					.rate = 100,
					.seconds = 60 };
	struct error err;

	if (name && !service)
		return;
	if (read_number(call, "rate", 10000, &wanted.rate, &err) ||
	    read_number(call, "seconds", 3600, &wanted.seconds, &err) ||
	    read_number(call, "port", UINT16_MAX, &wanted.port, &err) ||
	    read_address(call, "client", &wanted.client, &err) ||
	    read_address(call, "backend", &wanted.backend, &err)) {
		call_refuse(call, HTTP_BADREQUEST, "%s", err.text);
		return;
	}
	if (call->api->trace || call->api->stopping) {
		call_refuse(call, HTTP_CONFLICT, "another trace is running; end that one first");
		return;
	}

	struct trace *trace = xcalloc(1, sizeof(*trace));

	trace->api = call->api;
	trace->request = call->request;
	trace->tracer = tracer_start(call->api->parts.dataplane, &wanted, report, trace, &err);
	if (trace->tracer) {
		stream(trace, wanted.seconds);
	} else {
		call_refuse(call, HTTP_INTERNAL, "%s", err.text);
		free(trace);
	}
}
