#include "cli/api.h"

#include <errno.h>
#include <event2/bufferevent.h>
#include <event2/dns.h>
#include <event2/event.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include "cli/fields.h"
#include "util/base.h"

#define HOST "shunt"
#define READ_PATIENCE 30
/* Changes wait for those before them, and one may build thousands of tables. */
#define CHANGE_PATIENCE 300

struct call {
	struct request *request;
	struct event_base *base;
	struct evbuffer *received;
	sighandler_t on_sigpipe;
	bool complete, timed_out;
};

static void extend_target(struct request *request, const char *lead, const char *text)
{
	char *encoded = evhttp_encode_uri(text), *old = request->target;

	request->target = xasprintf("%s%s%s", old ?: request->path, lead, encoded);
	free(encoded);
	free(old);
}

void request_segment(struct request *request, const char *name)
{
	extend_target(request, "/", name);
}

void request_query(struct request *request, const char *key, const char *value)
{
	if (!value)
		return;
	extend_target(request, strchr(request->target ?: "", '?') ? "&" : "?", key);
	extend_target(request, "=", value);
}

void request_number(struct request *request, const char *key, long value)
{
	char text[24];

	snprintf(text, sizeof(text), "%ld", value);
	request_query(request, key, value ? text : NULL);
}

void request_json(struct request *request, json_t *body)
{
	request->body = json_dumps(body, JSON_COMPACT);
	request->body_size = request->body ? strlen(request->body) : 0;
	json_decref(body);
}

static int explain_no_connection(const char *path, int code, struct error *err)
{
	switch (code) {
	case ENOENT:
		return failf(
			err,
			"shuntd is not running: there is no socket %s; start it, or name its socket with --socket or SHUNT_SOCKET",
			path);
	case ECONNREFUSED:
		return failf(err, "shuntd is not running: nothing listens on %s; start it again",
			     path);
	case EACCES:
	case EPERM:
		return failf(
			err,
			"permission denied for %s, which only shuntd's own user may open; use sudo",
			path);
	case ENAMETOOLONG:
		return failf(err, "the path %.200s is too long for a socket; give a shorter one",
			     path);
	default:
		return failf(err, "cannot reach shuntd at %s: %s", path, strerror(code));
	}
}

static int connect_to_daemon(const char *path, struct request *request, struct error *err)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	struct timeval patience = { .tv_sec = request->patience };
	struct ucred peer = { 0 };
	socklen_t size = sizeof(peer);

	if (strlen(path) >= sizeof(address.sun_path))
		return explain_no_connection(path, request->os_error = ENAMETOOLONG, err);
	memcpy(address.sun_path, path, strlen(path) + 1);

	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);

	if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience)) ||
	    connect(fd, (struct sockaddr *)&address, sizeof(address))) {
		request->os_error = errno;
		if (fd >= 0)
			close(fd);
		return explain_no_connection(path, request->os_error, err);
	}
	getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size);
	request->daemon = peer.pid;
	evutil_make_socket_nonblocking(fd);
	return fd;
}

static bool accepted(const struct request *request)
{
	return request->status / 100 == 2;
}

static void stop(evutil_socket_t number, short what, void *context)
{
	struct call *call = context;

	(void)number, (void)what;
	call->complete = true;
	event_base_loopbreak(call->base);
}

static void on_body(struct evhttp_request *answer, void *context)
{
	struct call *call = context;
	struct request *request = call->request;

	evbuffer_add_buffer(call->received, evhttp_request_get_input_buffer(answer));
	if (request->reader && accepted(request) && !call->complete &&
	    !request->reader(call->received, request->context))
		stop(0, 0, call);
}

static int on_head(struct evhttp_request *answer, void *context)
{
	struct call *call = context;

	/* The request is out. From here on, a closed pipe is stdout's. */
	signal(SIGPIPE, call->on_sigpipe);
	call->request->status = evhttp_request_get_response_code(answer);
	on_body(answer, call);
	return 0;
}

static void on_error(enum evhttp_request_error error, void *context)
{
	((struct call *)context)->timed_out = error == EVREQ_HTTP_TIMEOUT;
}

static void on_end(struct evhttp_request *answer, void *context)
{
	struct call *call = context;

	call->complete |= answer && call->request->status;
	event_base_loopbreak(call->base);
}

static void run_loop(struct call *call)
{
	struct event *signals[] = { evsignal_new(call->base, SIGINT, stop, call),
				    evsignal_new(call->base, SIGTERM, stop, call) };

	for (size_t i = 0; call->request->reader && i < ARRAY_SIZE(signals); i++)
		event_add(signals[i], NULL);
	call->on_sigpipe = signal(SIGPIPE, SIG_IGN);
	event_base_dispatch(call->base);
	signal(SIGPIPE, call->on_sigpipe);
	for (size_t i = 0; i < ARRAY_SIZE(signals); i++)
		event_free(signals[i]);
}

static struct evhttp_request *new_http_request(struct call *call)
{
	struct evhttp_request *http = evhttp_request_new(on_end, call);
	struct evkeyvalq *headers = evhttp_request_get_output_headers(http);
	char length[24];

	evhttp_request_set_header_cb(http, on_head);
	evhttp_request_set_chunked_cb(http, on_body);
	evhttp_request_set_error_cb(http, on_error);
	snprintf(length, sizeof(length), "%zu", call->request->body_size);
	evhttp_add_header(headers, "Host", HOST);
	/* libevent 2.1 would leave it out of a PATCH. */
	evhttp_add_header(headers, "Content-Length", length);
	evbuffer_add_reference(evhttp_request_get_output_buffer(http), call->request->body,
			       call->request->body_size, NULL, NULL);
	return http;
}

/*
 * libevent 2.1's client dials only TCP, and closes any socket that it is given beforehand. So it
 * gets a resolver that has no name server, where it waits and sends nothing, and then our socket,
 * which cancels the lookup. (libcurl needs no such help, but takes 11 ms more to start.)
 */
static void exchange(struct call *call, int fd)
{
	struct request *request = call->request;
	struct evdns_base *resolver = evdns_base_new(call->base, 0);
	struct bufferevent *stream = bufferevent_socket_new(call->base, -1, BEV_OPT_CLOSE_ON_FREE);
	struct evhttp_connection *connection =
		evhttp_connection_base_bufferevent_new(call->base, resolver, stream, HOST, 80);

	evhttp_connection_set_timeout(connection, request->patience);
	/* The daemon refuses a body that is too large before it has read it. */
	evhttp_connection_set_flags(connection, EVHTTP_CON_READ_ON_WRITE_ERROR);
	evhttp_make_request(connection, new_http_request(call), request->method,
			    request->target ?: request->path);
	bufferevent_setfd(stream, fd);
	bufferevent_trigger_event(stream, BEV_EVENT_CONNECTED, BEV_TRIG_DEFER_CALLBACKS);
	run_loop(call);
	evhttp_connection_free(connection);
	evdns_base_free(resolver, 0);
}

static json_t *parse_body(struct evbuffer *body)
{
	return json_loadb((char *)evbuffer_pullup(body, -1) ?: "", evbuffer_get_length(body),
			  JSON_ALLOW_NUL, NULL);
}

static int check_answer(const struct cli *cli, const struct call *call, struct error *err)
{
	const struct request *request = call->request;
	const char *doubt = request->method == EVHTTP_REQ_GET
				    ? ""
				    : ", and 'shunt config' for whether the change was made";

	if (call->timed_out)
		return failf(err, "shuntd at %s gave no answer in %d s; see its log%s", cli->socket,
			     request->patience, doubt);
	if (request->status == HTTP_ENTITYTOOLARGE)
		return failf(err, "the request is larger than shuntd accepts");
	if (!call->complete || !request->status)
		return failf(err, "the connection to shuntd at %s broke off; see its log%s",
			     cli->socket, doubt);
	if (accepted(request))
		return 0;

	json_t *refusal = parse_body(call->received);

	if (*text_of(refusal, "error"))
		failf(err, "%s", text_of(refusal, "error"));
	else
		failf(err, "%s answered with HTTP status %d; is it shuntd's socket?", cli->socket,
		      request->status);
	json_decref(refusal);
	return -1;
}

struct evbuffer *api_call(const struct cli *cli, struct request *request, struct error *err)
{
	struct call call = { .request = request };

	if (!request->patience)
		request->patience =
			request->method == EVHTTP_REQ_GET ? READ_PATIENCE : CHANGE_PATIENCE;

	int fd = connect_to_daemon(cli->socket, request, err);

	if (fd >= 0) {
		call.base = event_base_new();
		call.received = evbuffer_new();
		exchange(&call, fd);
		event_base_free(call.base);
		if (check_answer(cli, &call, err)) {
			evbuffer_free(call.received);
			call.received = NULL;
		}
	}
	free(request->target);
	free(request->body);
	request->target = request->body = NULL;
	return call.received;
}

json_t *api_call_json(const struct cli *cli, struct request *request, struct error *err)
{
	struct evbuffer *body = api_call(cli, request, err);

	if (!body)
		return NULL;

	json_t *answer = parse_body(body);

	evbuffer_free(body);
	if (!answer)
		failf(err, "%s did not answer with JSON; is it shuntd's socket?", cli->socket);
	return answer;
}

json_t *api_status(const struct cli *cli, const char *service, struct error *err)
{
	struct request request = { .method = EVHTTP_REQ_GET, .path = "/v1/status" };

	request_query(&request, "service", service);
	return api_call_json(cli, &request, err);
}
