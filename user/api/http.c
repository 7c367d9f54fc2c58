#include "api/http.h"

#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <fcntl.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "api/http_clients.h"
#include "api/http_port.h"
#include "util/base.h"
#include "util/log.h"
#include "util/must.h"
#include "util/utf8.h"

/* Connections that may wait to be accepted, for each one that is served. */
#define BACKLOG_FACTOR 4

static const struct http_limits api_limits = {
	.connections = 256,
	.body = 64 << 20,
	.memory = 256 << 20,
};

static const struct http_limits read_only_limits = {
	.connections = 64,
	.memory = 256 << 20,
};

struct http_server {
	const struct http_limits *limits;
	struct evhttp *http;
	struct evconnlistener *listener;
	struct http_clients *clients;
	http_handler *handler;
	void *context;
	char *path; /* of a Unix socket */
	int lock;
	struct endpoint endpoint; /* of a TCP socket */
	bool reserved;		  /* the socket is bound, and listens from http_start() on */
};

/* Takes the socket. Returns NULL with errno if that is -1, or on failure. */
static struct http_server *new_server(struct event_base *base, int fd,
				      const struct http_limits *limits)
{
	const unsigned int flags = LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC | LEV_OPT_DISABLED;
	struct http_server *server;

	if (fd < 0)
		return NULL;
	server = xcalloc(1, sizeof(*server));
	server->limits = limits;
	server->http = must(evhttp_new(base));
	server->listener = must(evconnlistener_new(base, NULL, NULL, flags, 0, fd));
	must(evhttp_bind_listener(server->http, server->listener));
	evhttp_set_allowed_methods(server->http, EVHTTP_REQ_GET | EVHTTP_REQ_HEAD |
							 EVHTTP_REQ_POST | EVHTTP_REQ_PUT |
							 EVHTTP_REQ_PATCH | EVHTTP_REQ_DELETE);
	server->clients = http_clients_open(server->http, server->listener, limits);
	if (!server->clients) {
		int error = errno;

		http_close(server);
		errno = error;
		return NULL;
	}
	return server;
}

static int open_listener(const struct sockaddr *address, socklen_t size,
			 const struct http_limits *limits)
{
	int fd = socket(address->sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	int error;

	if (fd < 0)
		return -1;
	/* bind() gives a Unix socket's file this mode, so it is never open to others. */
	if (!fchmod(fd, 0600) && !evutil_make_listen_socket_reuseable(fd) &&
	    !bind(fd, address, size) && !listen(fd, BACKLOG_FACTOR * limits->connections))
		return fd;
	error = errno;
	close(fd);
	errno = error;
	return -1;
}

static int make_parents(struct sockaddr_un address, struct error *err)
{
	char *path = address.sun_path;

	for (char *slash = strchr(path + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
		*slash = '\0';
		if (mkdir(path, 0755) && errno != EEXIST)
			return failf(err, "cannot make the socket's directory %s: %s", path,
				     strerror(errno));
		*slash = '/';
	}
	return 0;
}

static int refuse_second_daemon(const char *path, struct error *err)
{
	return failf(err,
		     "another daemon is already running on %s; stop it, or give another --socket",
		     path);
}

/* The lock file is never removed, or two daemons could each lock a different file of that name. */
static int take_lock(const char *socket_path, struct error *err)
{
	char *path = xasprintf("%s.lock", socket_path);
	int fd = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);

	if (fd < 0 || flock(fd, LOCK_EX | LOCK_NB)) {
		if (errno == EWOULDBLOCK)
			refuse_second_daemon(socket_path, err);
		else
			failf(err, "cannot lock %s: %s", path, strerror(errno));
		if (fd >= 0)
			close(fd);
		fd = -1;
	}
	free(path);
	return fd;
}

static int remove_dead_socket(const struct sockaddr_un *address, struct error *err)
{
	const char *path = address->sun_path;
	struct stat file;
	int fd, error;

	if (lstat(path, &file))
		return 0;
	if (!S_ISSOCK(file.st_mode))
		return failf(err,
			     "%s exists and is not a socket; move it, or give another --socket",
			     path);
	fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	if (fd < 0)
		return failf(err, "cannot open a socket: %s", strerror(errno));
	error = connect(fd, (const struct sockaddr *)address, sizeof(*address)) ? errno : 0;
	close(fd);
	if (!error || error == EAGAIN || error == EPROTOTYPE)
		return refuse_second_daemon(path, err);
	if (error != ECONNREFUSED || unlink(path))
		return failf(err, "cannot replace the socket %s: %s", path,
			     strerror(error == ECONNREFUSED ? errno : error));
	return 0;
}

struct http_server *http_listen_unix(struct event_base *base, const char *path, struct error *err)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	struct http_server *server;
	int lock, fd;

	if (!*path || strlen(path) >= sizeof(address.sun_path)) {
		failf(err,
		      "the socket's path is too %s: it has %zu bytes, and Linux allows 1 to %zu",
		      *path ? "long" : "short", strlen(path), sizeof(address.sun_path) - 1);
		return NULL;
	}
	memcpy(address.sun_path, path, strlen(path));
	lock = make_parents(address, err) ? -1 : take_lock(path, err);
	if (lock < 0)
		return NULL;
	if (remove_dead_socket(&address, err))
		goto fail;
	fd = open_listener((struct sockaddr *)&address, sizeof(address), &api_limits);
	server = new_server(base, fd, &api_limits);
	if (!server) {
		failf(err, "cannot listen on %s: %s", path, strerror(errno));
		goto fail;
	}
	server->path = xstrdup(path);
	server->lock = lock;
	return server;
fail:
	close(lock);
	return NULL;
}

struct http_server *http_listen_read_only(struct event_base *base, const struct endpoint *endpoint,
					  const struct http_server *replaced, struct error *err)
{
	struct sockaddr_storage address;
	socklen_t size = endpoint_to_sockaddr(endpoint, &address);
	int fd = open_listener((struct sockaddr *)&address, size, &read_only_limits);
	bool reserved = fd < 0 && errno == EADDRINUSE && replaced;
	struct http_server *server;

	if (reserved)
		fd = http_port_reserve(endpoint, &replaced->endpoint,
				       evconnlistener_get_fd(replaced->listener));
	server = new_server(base, fd, &read_only_limits);
	if (!server) {
		const char *cause = strerror(errno);

		failf(err,
		      "cannot listen on %s: %s; choose a free port on one of this host's addresses",
		      endpoint_text(endpoint).s, cause);
		return NULL;
	}
	server->endpoint = *endpoint;
	server->reserved = reserved;
	return server;
}

static void dispatch(struct evhttp_request *request, void *context)
{
	struct http_server *server = context;

	if (server->limits == &read_only_limits &&
	    !(evhttp_request_get_command(request) & (EVHTTP_REQ_GET | EVHTTP_REQ_HEAD))) {
		evhttp_add_header(evhttp_request_get_output_headers(request), "Allow", "GET, HEAD");
		http_reply_error(request, HTTP_BADMETHOD,
				 "this listener can only read; changes go through the Unix socket");
		return;
	}
	server->handler(request, server->context);
}

void http_start(struct http_server *server, http_handler *handler, void *context)
{
	server->handler = handler;
	server->context = context;
	if (server->reserved && http_port_listen(evconnlistener_get_fd(server->listener),
						 BACKLOG_FACTOR * server->limits->connections)) {
		const char *cause = strerror(errno);

		log_warning("cannot listen on %s: %s; choose another port",
			    endpoint_text(&server->endpoint).s, cause);
		return;
	}
	server->reserved = false;
	http_clients_start(server->clients, dispatch, server);
}

void http_close(struct http_server *server)
{
	if (!server)
		return;
	evhttp_free(server->http);
	if (server->clients)
		http_clients_close(server->clients);
	if (server->path) {
		unlink(server->path);
		close(server->lock);
		free(server->path);
	}
	free(server);
}

void http_reply(struct evhttp_request *request, int status, const char *content_type,
		struct evbuffer *body)
{
	struct evhttp_connection *connection = evhttp_request_get_connection(request);
	struct evkeyvalq *headers = evhttp_request_get_output_headers(request);

	evhttp_add_header(headers, "Content-Type", content_type);
	if (evhttp_request_get_command(request) == EVHTTP_REQ_HEAD) {
		char *length = xasprintf("%zu", evbuffer_get_length(body));

		evhttp_add_header(headers, "Content-Length", length);
		free(length);
		evbuffer_drain(body, evbuffer_get_length(body));
	}
	evhttp_send_reply(request, status, NULL, body);
	/* If it went on reading, evhttp would treat a half-close as the end, and cut the reply. */
	if (connection)
		bufferevent_disable(evhttp_connection_get_bufferevent(connection), EV_READ);
}

static int append(const char *text, size_t size, void *buffer)
{
	return evbuffer_add(buffer, text, size);
}

int http_put_json(struct evbuffer *text, const json_t *value, size_t flags)
{
	/* Fifteen digits print 0.2503 as that, and not as 0.25030000000000002. */
	return json_dump_callback(value, append, text,
				  flags | JSON_COMPACT | JSON_ENCODE_ANY | JSON_REAL_PRECISION(15));
}

void http_reply_json(struct evhttp_request *request, int status, json_t *body)
{
	struct evbuffer *text = must(evbuffer_new());

	if (http_put_json(text, body, 0)) {
		evbuffer_drain(text, evbuffer_get_length(text));
		evbuffer_add_printf(text, "{\"error\":\"the answer cannot be written as JSON\"}");
		status = HTTP_INTERNAL;
	}
	json_decref(body);
	evbuffer_add(text, "\n", 1);
	http_reply(request, status, "application/json", text);
	evbuffer_free(text);
}

void http_reply_error(struct evhttp_request *request, int status, const char *text)
{
	char *printable = xstrdup(text);

	utf8_make_printable(printable);
	http_reply_json(request, status, json_pack("{s:s}", "error", printable));
	free(printable);
}
