/*
 * Holds TCP connections to the echo servers and counts the ones that break.
 *
 * The first `count` places are filled once. The other `churn` places are filled again and again,
 * at random, so new connections live for anything from a moment to the whole run.
 */
#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>

#include "traffic.h"

#define QUESTION "are you there"
#define NO_ANSWER "no answer"
#define BATCH 64
#define FAULTS_SHOWN 10

struct connection {
	struct bufferevent *stream; /* NULL in an empty place */
	char *backend;		    /* NULL until its greeting comes */
	union endpoint source;
	bool waiting; /* for the greeting or an echo */
	bool leaving; /* closes after that echo */
};

static struct connection *places;
static int count, churn, filled, waiting;
static json_t *open_now, *opened, *broken, *faults;
static json_int_t failed, timed_out, echoes;
/* The next place that a check asks, or -1 between checks. */
static int checked = -1;
static bool owes_ready;

static void set_waiting(struct connection *connection, bool value)
{
	const char *limit = connection->backend ? "timeout" : "greeting_timeout";
	struct timeval timeout = { .tv_sec = (time_t)setting(limit) };

	waiting += value - connection->waiting;
	connection->waiting = value;
	bufferevent_set_timeouts(connection->stream, value ? &timeout : NULL, NULL);
}

static void vacate(struct connection *connection)
{
	if (connection->backend)
		tally(open_now, connection->backend, -1);
	set_waiting(connection, false);
	bufferevent_free(connection->stream);
	free(connection->backend);
	*connection = (struct connection){ 0 };
}

static void give_up(struct connection *connection, const char *why)
{
	bool never_answered = !connection->backend && !strcmp(why, NO_ANSWER);
	/* An outage makes many of those, which must leave room for the other faults. */
	size_t room = never_answered ? FAULTS_SHOWN / 2 : FAULTS_SHOWN;
	char address[NI_MAXHOST] = "";

	if (connection->backend)
		tally(broken, connection->backend, 1);
	else
		failed++;
	timed_out += never_answered;
	if (json_array_size(faults) < room) {
		getnameinfo(&connection->source.any, sizeof(connection->source), address,
			    sizeof(address), NULL, 0, NI_NUMERICHOST);
		json_array_append_new(faults,
				      json_sprintf("number %td, from %s port %d to %s: %s",
						   connection - places, address,
						   ntohs(connection->source.v4.sin_port),
						   connection->backend ?: "no backend yet", why));
	}
	vacate(connection);
}

static void on_line(struct bufferevent *stream, void *argument)
{
	char *line = evbuffer_readln(bufferevent_get_input(stream), NULL, EVBUFFER_EOL_LF);
	struct connection *connection = argument;
	bool right;

	if (!line)
		return;
	set_waiting(connection, false);
	if (!connection->backend) {
		connection->backend = line;
		tally(open_now, line, 1);
		tally(opened, line, 1);
		return;
	}
	right = !strcmp(line, QUESTION);
	free(line);
	echoes += right;
	if (!right)
		give_up(connection, "a wrong echo");
	else if (connection->leaving)
		vacate(connection);
}

static void on_fault(struct bufferevent *stream, short what, void *connection)
{
	(void)stream;
	give_up(connection, what & BEV_EVENT_TIMEOUT ? NO_ANSWER
			    : what & BEV_EVENT_EOF   ? "closed by the backend"
						     : strerror(errno));
}

static void open_connection(struct connection *connection)
{
	socklen_t size = sizeof(connection->source);
	static long turn;
	int fd;

	connection->source = source_for(turn++);
	fd = socket_from(&connection->source, SOCK_STREAM, 0);
	connection->stream = bufferevent_socket_new(base, fd, BEV_OPT_CLOSE_ON_FREE);
	MUST(connection->stream);
	if (connect(fd, &target.any, sizeof(target)) && errno != EINPROGRESS) {
		give_up(connection, strerror(errno));
		return;
	}
	MUST(!getsockname(fd, &connection->source.any, &size));
	bufferevent_setcb(connection->stream, on_line, NULL, on_fault, connection);
	bufferevent_enable(connection->stream, EV_READ);
	set_waiting(connection, true);
}

/* Returns whether it did ask. */
static bool ask(struct connection *connection)
{
	if (!connection->stream || connection->waiting)
		return false;
	bufferevent_write(connection->stream, QUESTION "\n", strlen(QUESTION "\n"));
	set_waiting(connection, true);
	return true;
}

/* Whoever leaves is asked first, so that no broken connection goes unseen. */
static void turn_over(double elapsed)
{
	static double credit;

	/* A place takes two picks a connection: one to fill it and one to empty it. */
	for (int n = due(&credit, 2 * setting("rate"), elapsed); churn && n > 0; n--) {
		struct connection *connection = &places[count + random() % churn];

		if (!connection->stream)
			open_connection(connection);
		else if (ask(connection))
			connection->leaving = true;
	}
}

static void keep_busy(double elapsed)
{
	int busy = (int)((count + churn) * setting("busy"));
	static double credit;
	static long turn;

	for (int n = due(&credit, busy / setting("interval"), elapsed); n > 0; n--)
		ask(&places[turn++ % busy * (count + churn) / busy]);
}

static void report(void)
{
	reply(json_pack("{sO sO sO sI sI sI sO}", "open", open_now, "opened", opened, "broken",
			broken, "failed", failed, "timed_out", timed_out, "echoes", echoes,
			"faults", faults));
}

static void continue_check(void)
{
	for (int n = 0; n < BATCH && checked < count + churn; n++)
		ask(&places[checked++]);
	if (checked == count + churn && !waiting) {
		checked = -1;
		report();
	}
}

static void tick(double elapsed)
{
	if (owes_ready) {
		for (int n = 0; n < BATCH && filled < count; n++)
			open_connection(&places[filled++]);
		owes_ready = filled < count || waiting;
		if (!owes_ready)
			report();
	} else if (checked >= 0) {
		continue_check();
	} else {
		turn_over(elapsed);
		keep_busy(elapsed);
	}
}

static void command(const char *word)
{
	if (!strcmp(word, "check"))
		checked = 0;
	else
		report();
}

static void start(void)
{
	count = (int)setting("count");
	churn = (int)setting("churn");
	places = calloc(count + churn, sizeof(*places));
	MUST(places);
	open_now = json_object();
	opened = json_object();
	broken = json_object();
	faults = json_array();
	owes_ready = true;
}

const struct mode hold_mode = { "hold", start, tick, command };
