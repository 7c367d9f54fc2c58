#include "api/samples.h"

#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/event.h>
#include <stdlib.h>
#include <sys/queue.h>

#include "api/http.h"
#include "api/status.h"
#include "dataplane/sampler.h"
#include "util/base.h"
#include "util/must.h"

#define REPORT_MS 100
#define SAMPLES_PER_REPORT 200
/* Leaves the API's other connections free, and keeps all samples within the ring buffer. */
#define MAX_STREAMS 64
#define MAX_UNSENT (256 << 10) /* bytes; a client that reads more slowly misses reports */
#define MAX_COUNTER_READS 4

struct sample_stream {
	LIST_ENTRY(sample_stream) entry;
	struct sample_streams *streams;
	struct evhttp_request *request;
	char *service, *backend;
	uint16_t id;
	json_t *samples; /* since the last report */
};

struct sample_streams {
	const struct dataplane *dataplane;
	sampled_backend_lookup *lookup;
	void *context;
	LIST_HEAD(, sample_stream) all;
	unsigned int count;
	struct sampler *sampler; /* open, and the timer running, only while there are streams */
	struct event *timer;
};

static void on_sample(const struct packet_sample *sample, void *context)
{
	struct sample_streams *streams = context;
	struct sample_stream *stream;
	json_t *description = json_pack("{so so sI}", "source", status_of_endpoint(&sample->source),
					"destination", status_of_endpoint(&sample->destination),
					"length", (json_int_t)sample->length);

	LIST_FOREACH(stream, &streams->all, entry)
		if (stream->id == sample->backend)
			json_array_append(stream->samples, description);
	json_decref(description);
}

static void end_stream(void *context)
{
	struct sample_stream *stream = context, *other;
	struct sample_streams *streams = stream->streams;
	bool still_watched = false;

	LIST_REMOVE(stream, entry);
	LIST_FOREACH(other, &streams->all, entry)
		still_watched |= other->id == stream->id;
	if (!still_watched)
		sampler_allow(streams->sampler, stream->id, 0);
	if (!--streams->count) {
		event_del(streams->timer);
		sampler_close(streams->sampler);
		streams->sampler = NULL;
	}
	http_on_close(stream->request, NULL, NULL);
	evhttp_send_reply_end(stream->request);
	json_decref(stream->samples);
	free(stream->service);
	free(stream->backend);
	free(stream);
}

/*
 * A client takes a rise in the counter beyond the samples for packets that it has not seen. So the
 * counter is read after the samples, and again if more arrived in between. Returns false if the
 * backend is gone, or has another id.
 */
static bool read_counter(struct sample_stream *stream, struct sampled_backend *found)
{
	struct sample_streams *streams = stream->streams;
	struct error err;

	sampler_read(streams->sampler);
	for (int reads = 1;; reads++) {
		size_t sampled = json_array_size(stream->samples);

		if (streams->lookup(streams->context, stream->service, stream->backend, found,
				    &err) ||
		    found->id != stream->id)
			return false;
		if (reads == MAX_COUNTER_READS)
			return true;
		sampler_read(streams->sampler);
		if (json_array_size(stream->samples) == sampled)
			return true;
	}
}

static bool client_keeps_up(struct evhttp_request *request)
{
	struct evhttp_connection *connection = evhttp_request_get_connection(request);

	return connection && evbuffer_get_length(bufferevent_get_output(
				     evhttp_connection_get_bufferevent(connection))) < MAX_UNSENT;
}

static void send_report(struct sample_stream *stream)
{
	uint64_t began = now_ms();
	struct sampled_backend found;

	if (!read_counter(stream, &found)) {
		end_stream(stream);
		return;
	}
	if (client_keeps_up(stream->request)) {
		struct evbuffer *line = must(evbuffer_new());
		json_t *report = json_pack("{sI ss sI sO}", "clock_ms", (json_int_t)began, "state",
					   found.state, "packets", (json_int_t)found.packets,
					   "samples", stream->samples);
		char *text = must(json_dumps(report, JSON_COMPACT));

		evbuffer_add_printf(line, "%s\n", text);
		evhttp_send_reply_chunk(stream->request, line);
		evbuffer_free(line);
		json_decref(report);
		free(text);
	}
	json_array_clear(stream->samples);
}

static void on_timer(evutil_socket_t fd, short events, void *context)
{
	struct sample_streams *streams = context;
	struct sample_stream *stream, *next;

	(void)fd, (void)events;
	for (stream = LIST_FIRST(&streams->all); stream; stream = next) {
		next = LIST_NEXT(stream, entry);
		send_report(stream);
	}
	LIST_FOREACH(stream, &streams->all, entry)
		sampler_allow(streams->sampler, stream->id, SAMPLES_PER_REPORT);
}

static int start_sampler(struct sample_streams *streams, struct error *err)
{
	streams->sampler = sampler_open(streams->dataplane, on_sample, streams, err);
	if (!streams->sampler)
		return -1;
	event_add(streams->timer, &(struct timeval){ .tv_usec = REPORT_MS * 1000L });
	return 0;
}

void sample_streams_serve(struct sample_streams *streams, struct evhttp_request *request,
			  const char *service, const char *backend)
{
	struct sampled_backend found;
	struct error err;

	if (streams->lookup(streams->context, service, backend, &found, &err)) {
		http_reply_error(request, HTTP_NOTFOUND, err.text);
		return;
	}
	if (streams->count == MAX_STREAMS) {
		failf(&err, "%d packet streams are open, which is the limit; end one first",
		      MAX_STREAMS);
		http_reply_error(request, HTTP_SERVUNAVAIL, err.text);
		return;
	}
	if (!streams->sampler && start_sampler(streams, &err)) {
		http_reply_error(request, HTTP_INTERNAL, err.text);
		return;
	}

	struct sample_stream *stream = xcalloc(1, sizeof(*stream));

	*stream = (struct sample_stream){ .streams = streams,
					  .request = request,
					  .service = xstrdup(service),
					  .backend = xstrdup(backend),
					  .id = found.id,
					  .samples = must(json_array()) };
	LIST_INSERT_HEAD(&streams->all, stream, entry);
	streams->count++;
	sampler_allow(streams->sampler, stream->id, SAMPLES_PER_REPORT);
	http_on_close(request, end_stream, stream);
	evhttp_add_header(evhttp_request_get_output_headers(request), "Content-Type",
			  "application/x-ndjson");
	evhttp_send_reply_start(request, HTTP_OK, "OK");
	send_report(stream);
}

struct sample_streams *sample_streams_open(struct event_base *base,
					   const struct dataplane *dataplane,
					   sampled_backend_lookup *lookup, void *context)
{
	struct sample_streams *streams = xcalloc(1, sizeof(*streams));

	streams->dataplane = dataplane;
	streams->lookup = lookup;
	streams->context = context;
	streams->timer = must(event_new(base, -1, EV_PERSIST, on_timer, streams));
	return streams;
}

void sample_streams_close(struct sample_streams *streams)
{
	if (!streams)
		return;
	for (struct sample_stream *stream = LIST_FIRST(&streams->all), *next; stream;
	     stream = next) {
		next = LIST_NEXT(stream, entry);
		end_stream(stream);
	}
	event_free(streams->timer);
	free(streams);
}
