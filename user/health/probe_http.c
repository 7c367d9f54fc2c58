/* The http and https probes. */
#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/http.h>
#include <string.h>

#include "health/probe.h"
#include "health/tls.h"

/* A longer response is judged by this much of it. */
#define MAX_RESPONSE (64 << 10)

static struct bufferevent *stream_of(const struct probe *probe)
{
	return evhttp_connection_get_bufferevent(probe->exchange);
}

static void on_input(struct evbuffer *input, const struct evbuffer_cb_info *change, void *context)
{
	struct probe *probe = context;

	(void)input;
	probe->received += change->n_added;
	if (probe->received <= MAX_RESPONSE)
		return;
	if (probe->status_passed)
		probe_pass(probe);
	else
		probe_fail(probe, "the response's headers are over %d KB", MAX_RESPONSE >> 10);
}

static int on_headers(struct evhttp_request *request, void *context)
{
	struct probe *probe = context;
	const struct health_config *config = &probe->target->config;
	int status = evhttp_request_get_response_code(request);

	if (status == 100) /* Continue: libevent goes on to the real response */
		return 0;
	probe->status_passed = status >= config->status_min && status <= config->status_max;
	if (!probe->status_passed)
		probe_fail(probe, "HTTP status %d", status);
	return 0;
}

/*
 * libevent calls this only for a connection that was established, and before on_error(). Its next
 * step is to send a FIN, which a quick server would turn into TIME_WAIT, so the reset comes now.
 */
static void on_close(struct evhttp_connection *connection, void *context)
{
	const struct sockaddr nowhere = { .sa_family = AF_UNSPEC };
	struct probe *probe = context;

	(void)connection;
	probe->connected = true;
	(void)connect(bufferevent_getfd(stream_of(probe)), &nowhere, sizeof(nowhere));
}

static void on_error(enum evhttp_request_error kind, void *context)
{
	struct probe *probe = context;
	int error = errno;
	const char *tls_problem = tls_failure(stream_of(probe));

	if (tls_problem)
		probe_fail(probe, "TLS: %s", tls_problem);
	else if (kind == EVREQ_HTTP_INVALID_HEADER || kind == EVREQ_HTTP_DATA_TOO_LONG)
		probe_fail(probe, "the response is not valid HTTP");
	else if (probe->connected || !error)
		probe_fail(probe, "connection closed before a whole response");
	else
		probe_fail_errno(probe, error);
}

static void on_response(struct evhttp_request *request, void *context)
{
	struct probe *probe = context;

	/* A refused connection is the one failure for which libevent skips on_error(). */
	if (request && probe->status_passed)
		probe_pass(probe);
	else
		probe_fail_errno(probe, ECONNREFUSED);
}

static struct evhttp_request *new_request(struct probe *probe)
{
	const struct health_config *config = &probe->target->config;
	struct evhttp_request *request = must(evhttp_request_new(on_response, probe));
	struct evkeyvalq *headers = evhttp_request_get_output_headers(request);
	struct endpoint server = target_endpoint(probe->target);
	struct address_text authority = endpoint_text(&server);

	if (server.port == (config->type == HEALTH_HTTPS ? 443 : 80))
		*strrchr(authority.s, ':') = '\0';
	evhttp_add_header(headers, "Host", config->host ? config->host : authority.s);
	evhttp_add_header(headers, "User-Agent", "shunt/" SHUNT_VERSION);
	evhttp_add_header(headers, "Connection", "close");
	evhttp_request_set_header_cb(request, on_headers);
	evhttp_request_set_error_cb(request, on_error);
	return request;
}

void probe_start_http(struct probe *probe)
{
	const struct health_config *config = &probe->target->config;
	struct event_base *base = probe->prober->base;
	struct endpoint server = target_endpoint(probe->target);
	/* libevent's own timeouts must never come before the probe's deadline. */
	struct timeval patience = timeval_from_ms(3ULL * config->timeout_ms + 60000);
	struct bufferevent *stream = NULL;
	int fd;

	if (config->type == HEALTH_HTTPS) {
		stream = tls_stream(probe->prober->tls, base, config, &server.address);
		if (!stream) {
			probe_fail(probe, "TLS: cannot use this host or ca-file");
			return;
		}
	}
	probe->exchange = must(evhttp_connection_base_bufferevent_new(
		base, NULL, stream, address_text(&probe->peer.address).s, probe->peer.port));
	evhttp_connection_set_timeout_tv(probe->exchange, &patience);
	evhttp_connection_set_closecb(probe->exchange, on_close, probe);
	must(evbuffer_add_cb(bufferevent_get_input(stream_of(probe)), on_input, probe));
	evhttp_make_request(probe->exchange, new_request(probe), EVHTTP_REQ_GET,
			    config->path ? config->path : "/");

	fd = bufferevent_getfd(stream_of(probe));
	if (fd >= 0)
		probe_reset_on_close(fd);
}

void probe_stop_http(struct probe *probe)
{
	evbuffer_remove_cb(bufferevent_get_input(stream_of(probe)), on_input, probe);
	evhttp_connection_free(probe->exchange);
}
