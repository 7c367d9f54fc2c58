/*
 * libevent 2.1 limits the size of a request and nothing else, and its one timeout would also cut a
 * reply that the daemon is slow to give. So the limits are kept here, by watching each connection's
 * buffers. A client is dropped by shutting its socket down: evhttp then sees the connection end,
 * and frees it as it would any other.
 *
 * evhttp shows a connection, and so can report its end, only from its first complete request on.
 * Until then a client is known by its socket, and each sweep looks whether that is still open.
 */
#include "api/http_clients.h"

#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/queue.h>
#include <unistd.h>

#include "util/base.h"
#include "util/log.h"
#include "util/must.h"

#define MAX_HEADERS (16 << 10)
#define SILENT_MS 10000	 /* without a byte of a request */
#define REQUEST_MS 60000 /* for a whole request */
#define UNREAD_MS 30000	 /* without taking a byte of a reply */
#define CROWDED_MS 1000	 /* a client that kept us waiting this long gives way to a new one */
#define SWEEP_MS 250
#define FULL_SWEEP_MS 10 /* while new clients wait for room */

struct client {
	LIST_ENTRY(client) link;
	struct http_clients *clients;
	struct bufferevent *stream; /* evhttp's; we hold a reference until we know its socket */
	bool knows_socket;
	int fd;
	uint64_t cookie;  /* tells the socket from a later one with the same descriptor */
	bool had_request; /* a request was complete, so on_close() will report the end */
	bool answering;	  /* its request is complete, and the reply is not */
	bool dropped; /* it no longer counts toward the limits, and evhttp is about to close it */
	size_t received, unsent;
	uint64_t since_ms; /* when it began to keep us waiting */
	uint64_t moved_ms; /* when it last sent or took a byte */
	void (*gone)(void *context);
	void *gone_context;
};

struct http_clients {
	LIST_ENTRY(http_clients) link;
	struct evconnlistener *listener;
	struct http_limits limits;
	http_handler *handler;
	void *context;

	LIST_HEAD(, client) all;
	unsigned int count;
	size_t memory;
	struct event *hangups; /* reads an epoll set of the clients that have a `gone` hook */
	struct event *sweeper;
	bool sweep_is_due;
	uint64_t swept_ms, accept_after_ms, next_warning_ms;
};

/* libevent 2.1 has no place for a pointer of ours in a server, so they are looked up here. */
static LIST_HEAD(, http_clients) servers;

static void run_in(struct event *timer, uint64_t ms)
{
	const struct timeval delay = { ms / 1000, ms % 1000 * 1000 };

	event_base_update_cache_time(event_get_base(timer));
	evtimer_add(timer, &delay);
}

/* The sweep runs in the loop's next turn, however often this is called. */
static void sweep_soon(struct http_clients *clients)
{
	if (!clients->sweep_is_due)
		run_in(clients->sweeper, 0);
	clients->sweep_is_due = true;
}

/*
 * A closed client that no sweep has seen yet may have the same stream, but the newest comes first.
 */
static struct client *client_of(struct evhttp_request *request)
{
	struct evhttp_connection *connection = evhttp_request_get_connection(request);
	struct http_clients *clients;
	struct client *client;

	if (!connection)
		return NULL;
	LIST_FOREACH(clients, &servers, link)
		LIST_FOREACH(client, &clients->all, link)
			if (client->stream == evhttp_connection_get_bufferevent(connection))
				return client;
	return NULL;
}

/* evhttp's limits leave out framing, such as the sizes of chunks, so this one counts every byte. */
static bool sent_too_much(const struct client *client)
{
	size_t body = client->clients->limits.body;

	return client->received > body + body / 8 + 4 * MAX_HEADERS;
}

static void set_held_bytes(struct client *client, size_t received, size_t unsent)
{
	struct http_clients *clients = client->clients;

	if (client->dropped)
		return;
	clients->memory += received + unsent - client->received - client->unsent;
	client->received = received;
	client->unsent = unsent;
	if (clients->memory > clients->limits.memory || sent_too_much(client))
		sweep_soon(clients);
}

/* evhttp moves bytes from this buffer into the request, so they count until that is answered. */
static void on_input(struct evbuffer *input, const struct evbuffer_cb_info *change, void *context)
{
	struct client *client = context;

	(void)input;
	if (change->n_added && !client->answering)
		client->moved_ms = now_ms();
	set_held_bytes(client, client->received + change->n_added, client->unsent);
}

static void on_output(struct evbuffer *output, const struct evbuffer_cb_info *change, void *context)
{
	struct client *client = context;

	if (!client->unsent && client->answering)
		client->since_ms = now_ms();
	if (!client->unsent || change->n_deleted)
		client->moved_ms = now_ms();
	set_held_bytes(client, client->received, evbuffer_get_length(output));
}

static uint64_t socket_cookie(int fd)
{
	uint64_t cookie = 0;
	socklen_t size = sizeof(cookie);

	getsockopt(fd, SOL_SOCKET, SO_COOKIE, &cookie, &size);
	return cookie;
}

/* evhttp gives the stream its socket only after on_accept() has returned. */
static void learn_socket(struct client *client)
{
	if (client->knows_socket)
		return;
	client->knows_socket = true;
	client->fd = bufferevent_getfd(client->stream);
	client->cookie = socket_cookie(client->fd);
	bufferevent_decref(client->stream);
}

static bool is_closed(const struct client *client)
{
	return !client->had_request &&
	       (client->fd < 0 || socket_cookie(client->fd) != client->cookie);
}

static void stop_counting(struct client *client)
{
	if (client->dropped)
		return;
	client->dropped = true;
	client->clients->memory -= client->received + client->unsent;
	client->clients->count--;
}

static void forget(struct client *client)
{
	stop_counting(client);
	LIST_REMOVE(client, link);
	free(client);
}

static void drop(struct client *client)
{
	shutdown(client->fd, SHUT_RDWR);
	stop_counting(client);
}

/*
 * evhttp does not read while a handler works, so it would not notice that the client has left. An
 * epoll set that asks for no event still reports errors and hang-ups, and a half-close is neither.
 */
static void set_gone_hook(struct client *client, void (*gone)(void *context), void *context)
{
	struct epoll_event hangup = { .data.ptr = client };

	if (!gone != !client->gone)
		epoll_ctl(event_get_fd(client->clients->hangups),
			  gone ? EPOLL_CTL_ADD : EPOLL_CTL_DEL, client->fd, &hangup);
	client->gone = gone;
	client->gone_context = context;
}

static void call_gone_hook(struct client *client)
{
	void (*gone)(void *context) = client->gone;
	void *context = client->gone_context;

	set_gone_hook(client, NULL, NULL);
	if (gone)
		gone(context);
}

/* One client at a time, since a hook may end other requests. */
static void on_hangup(evutil_socket_t fd, short what, void *context)
{
	struct epoll_event hangup;

	(void)what, (void)context;
	if (epoll_wait(fd, &hangup, 1, 0) == 1)
		call_gone_hook(hangup.data.ptr);
}

static void on_close(struct evhttp_connection *connection, void *context)
{
	struct client *client = context;

	(void)connection;
	call_gone_hook(client);
	evbuffer_remove_cb(bufferevent_get_input(client->stream), on_input, client);
	evbuffer_remove_cb(bufferevent_get_output(client->stream), on_output, client);
	if (client->clients->count >= client->clients->limits.connections)
		sweep_soon(client->clients);
	forget(client);
}

static struct bufferevent *on_accept(struct event_base *base, void *context)
{
	struct http_clients *clients = context;
	struct client *client = xcalloc(1, sizeof(*client));

	client->clients = clients;
	client->stream = must(bufferevent_socket_new(base, -1, BEV_OPT_CLOSE_ON_FREE));
	client->since_ms = client->moved_ms = now_ms();
	bufferevent_incref(client->stream);
	bufferevent_set_max_single_write(client->stream, 1 << 20);
	must(evbuffer_add_cb(bufferevent_get_input(client->stream), on_input, client));
	must(evbuffer_add_cb(bufferevent_get_output(client->stream), on_output, client));
	LIST_INSERT_HEAD(&clients->all, client, link);
	if (++clients->count >= clients->limits.connections)
		evconnlistener_disable(clients->listener);
	sweep_soon(clients);
	return client->stream;
}

/* The connection stays in the backlog, so without a pause this would be called again at once. */
static void on_accept_error(struct evconnlistener *listener, void *unused)
{
	const char *cause = strerror(errno);
	struct http_clients *clients;

	(void)unused;
	evconnlistener_disable(listener);
	LIST_FOREACH(clients, &servers, link) {
		if (clients->listener != listener)
			continue;
		if (now_ms() >= clients->next_warning_ms) {
			log_warning("HTTP clients have to wait: cannot accept them: %s", cause);
			clients->next_warning_ms = now_ms() + 60000;
		}
		clients->accept_after_ms = now_ms() + SWEEP_MS;
		sweep_soon(clients);
	}
}

static bool keeps_us_waiting(const struct client *client)
{
	return !client->dropped && (!client->answering || client->unsent);
}

static bool is_overdue(const struct client *client, uint64_t now)
{
	if (client->answering)
		return client->unsent && now - client->moved_ms >= UNREAD_MS;
	return now - client->moved_ms >= SILENT_MS || now - client->since_ms >= REQUEST_MS;
}

/* Drops the client that has kept us waiting the longest, of those within the two bounds. */
static bool drop_slowest(struct http_clients *clients, uint64_t latest_ms, size_t min_bytes)
{
	struct client *client, *slowest = NULL;

	LIST_FOREACH(client, &clients->all, link)
		/* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it cannot follow LIST_REMOVE */
		if (keeps_us_waiting(client) && client->since_ms <= latest_ms &&
		    client->received + client->unsent >= min_bytes &&
		    (!slowest || client->since_ms <= slowest->since_ms))
			slowest = client;
	if (slowest)
		drop(slowest);
	return slowest;
}

/* Time during which the daemon was too busy to read or write does not count against clients. */
static void excuse_stall(struct http_clients *clients, uint64_t now)
{
	uint64_t gap = now - clients->swept_ms;
	struct client *client;

	clients->swept_ms = now;
	if (gap < 2 * SWEEP_MS)
		return;
	LIST_FOREACH(client, &clients->all, link) {
		client->since_ms = MIN(client->since_ms + gap - SWEEP_MS, now);
		client->moved_ms = MIN(client->moved_ms + gap - SWEEP_MS, now);
	}
}

static void sweep(evutil_socket_t fd, short what, void *context)
{
	struct http_clients *clients = context;
	const struct http_limits *limits = &clients->limits;
	uint64_t now = now_ms();

	(void)fd, (void)what;
	clients->sweep_is_due = false;
	excuse_stall(clients, now);
	for (struct client *client = LIST_FIRST(&clients->all), *next; client; client = next) {
		next = LIST_NEXT(client, link);
		learn_socket(client);
		if (is_closed(client))
			forget(client);
		else if (!client->dropped && (is_overdue(client, now) || sent_too_much(client)))
			drop(client);
	}
	while (clients->memory > limits->memory &&
	       drop_slowest(clients, now, limits->memory / limits->connections))
		;
	if (clients->count >= limits->connections)
		drop_slowest(clients, now - CROWDED_MS, 0);

	if (clients->count < limits->connections && now >= clients->accept_after_ms)
		evconnlistener_enable(clients->listener);
	if (!LIST_EMPTY(&clients->all) || now < clients->accept_after_ms)
		run_in(clients->sweeper,
		       clients->count < limits->connections ? SWEEP_MS : FULL_SWEEP_MS);
}

static void on_answered(struct evhttp_request *request, void *context)
{
	struct client *client = context;

	(void)request;
	client->answering = false;
	set_gone_hook(client, NULL, NULL);
	client->since_ms = client->moved_ms = now_ms();
	set_held_bytes(client, evbuffer_get_length(bufferevent_get_input(client->stream)), 0);
}

static void on_request(struct evhttp_request *request, void *context)
{
	struct http_clients *clients = context;
	struct client *client = client_of(request);

	/* What a client had sent before it was dropped can still complete a request. */
	if (client->dropped) {
		evhttp_send_error(request, HTTP_SERVUNAVAIL, NULL);
		return;
	}
	learn_socket(client);
	evhttp_connection_set_closecb(evhttp_request_get_connection(request), on_close, client);
	client->had_request = true;
	client->answering = true;
	evhttp_request_set_on_complete_cb(request, on_answered, client);
	clients->handler(request, clients->context);
}

void http_on_close(struct evhttp_request *request, void (*gone)(void *context), void *context)
{
	struct client *client = client_of(request);

	if (client)
		set_gone_hook(client, gone, context);
}

struct http_clients *http_clients_open(struct evhttp *http, struct evconnlistener *listener,
				       const struct http_limits *limits)
{
	struct event_base *base = evconnlistener_get_base(listener);
	int hangups = epoll_create1(EPOLL_CLOEXEC);
	struct http_clients *clients;

	if (hangups < 0)
		return NULL;
	clients = xcalloc(1, sizeof(*clients));
	clients->hangups = must(event_new(base, hangups, EV_READ | EV_PERSIST, on_hangup, NULL));
	event_add(clients->hangups, NULL);
	clients->listener = listener;
	clients->limits = *limits;
	clients->sweeper = must(evtimer_new(base, sweep, clients));
	LIST_INSERT_HEAD(&servers, clients, link);

	evhttp_set_max_headers_size(http, MAX_HEADERS);
	evhttp_set_max_body_size(http, limits->body);
	evhttp_set_bevcb(http, on_accept, clients);
	evhttp_set_gencb(http, on_request, clients);
	evconnlistener_set_error_cb(listener, on_accept_error);
	return clients;
}

void http_clients_start(struct http_clients *clients, http_handler *handler, void *context)
{
	clients->handler = handler;
	clients->context = context;
	sweep_soon(clients);
}

void http_clients_close(struct http_clients *clients)
{
	int hangups = event_get_fd(clients->hangups);

	for (struct client *client = LIST_FIRST(&clients->all), *next; client; client = next) {
		next = LIST_NEXT(client, link);
		if (!client->knows_socket)
			bufferevent_decref(client->stream);
		forget(client);
	}
	event_free(clients->hangups);
	close(hangups);
	LIST_REMOVE(clients, link);
	event_free(clients->sweeper);
	free(clients);
}
