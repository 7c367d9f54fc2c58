/* Sends numbered datagrams to the echo servers, over several flows, and accounts for each one. */
#include <stdlib.h>
#include <string.h>

#include "traffic.h"

/* So few are under way at once that no queue of the lab's can be what lost one. */
#define WINDOW 128

struct flow {
	int fd;
	char backend[64]; /* that answered last */
};

static struct flow *flows;
static int flow_count;
/* When each datagram in the window left, or 0 once it is answered. */
static double sent_at[WINDOW];
/* All datagrams before `oldest` are answered or lost. */
static json_int_t oldest, next, lost, unexpected, moves;
static json_t *answered, *last;
/* How many had been sent when a report was asked for, or -1 if none is owed. */
static json_int_t mark;

static void on_answer(int fd, short what, void *argument)
{
	struct flow *flow = argument;
	char name[sizeof(flow->backend)], *digits;
	ssize_t size = recv(fd, name, sizeof(name) - 1, 0);
	json_int_t number;

	(void)what;
	if (size < 0)
		return;
	name[size] = 0;
	digits = strchr(name, '\n');
	number = digits ? atoll(digits + 1) : -1;
	if (!digits || number < oldest || number >= next || !sent_at[number % WINDOW]) {
		unexpected++;
		return;
	}
	*digits = 0;
	sent_at[number % WINDOW] = 0;
	tally(answered, name, 1);
	if (number >= json_integer_value(json_object_get(last, name)))
		json_object_set_new(last, name, json_integer(number));
	moves += flow->backend[0] && strcmp(flow->backend, name) != 0;
	memcpy(flow->backend, name, sizeof(name));
}

static void send_next(void)
{
	char text[24];
	int size = snprintf(text, sizeof(text), "%lld", next);

	/* If this fails, the datagram counts as lost. */
	send(flows[next % flow_count].fd, text, size, 0);
	sent_at[next++ % WINDOW] = now();
}

static void tick(double elapsed)
{
	double too_old = now() - setting("timeout");
	static double credit;

	for (; oldest < next && sent_at[oldest % WINDOW] < too_old; oldest++)
		lost += sent_at[oldest % WINDOW] > 0;
	if (mark >= 0 && oldest >= mark) {
		reply(json_pack("{sI sI sI sI sO sO}", "sent", mark, "lost", lost, "unexpected",
				unexpected, "moves", moves, "answered", answered, "last", last));
		mark = -1;
	}
	for (int n = due(&credit, setting("rate"), elapsed); n > 0 && next - oldest < WINDOW; n--)
		send_next();
}

static void command(const char *word)
{
	(void)word;
	mark = next;
}

static void start(void)
{
	flow_count = (int)setting("flows");
	flows = calloc(flow_count, sizeof(*flows));
	MUST(flows && flow_count > 0);
	for (int i = 0; i < flow_count; i++) {
		union endpoint source = source_for(i);
		int fd = socket_from(&source, SOCK_DGRAM, 0);

		MUST(!connect(fd, &target.any, sizeof(target)));
		MUST(!event_add(event_new(base, fd, EV_READ | EV_PERSIST, on_answer, &flows[i]),
				NULL));
		flows[i].fd = fd;
	}
	answered = json_object();
	last = json_object();
	/* The first report comes once every flow has been used. */
	mark = flow_count;
}

const struct mode numbered_mode = { "numbered", start, tick, command };
