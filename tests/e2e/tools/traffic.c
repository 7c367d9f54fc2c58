/*
 * traffic hold|numbered|flood SETTINGS: makes traffic as the JSON object SETTINGS says.
 * Each line on stdin is a command and gets one line of JSON. It ends with stdin, or at its time
 * limit.
 */
#include "traffic.h"

#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <netdb.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

/* Bursts stay well below the 256 frames that a veth can queue for XDP. */
#define LARGEST_BURST 64

struct event_base *base;
union endpoint target;

static const struct mode *mode;
static json_t *settings;

double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

double setting(const char *name)
{
	json_t *value = json_object_get(settings, name);

	if (!json_is_number(value))
		errx(2, "the setting %s must be a number", name);
	return json_number_value(value);
}

static union endpoint parse_endpoint(json_t *address, int port)
{
	struct addrinfo hints = { .ai_flags = AI_NUMERICHOST }, *found;
	union endpoint endpoint = { .v6 = { 0 } };

	if (!json_is_string(address) ||
	    getaddrinfo(json_string_value(address), NULL, &hints, &found))
		errx(2, "an address in the settings is missing or malformed");
	memcpy(&endpoint, found->ai_addr, found->ai_addrlen);
	freeaddrinfo(found);
	/* Both families keep the port in the same place. */
	endpoint.v4.sin_port = htons(port);
	return endpoint;
}

union endpoint source_for(long turn)
{
	json_t *sources = json_object_get(settings, "sources");
	size_t count = json_array_size(sources);

	if (!count)
		return (union endpoint){ .v6.sin6_family = target.any.sa_family };
	return parse_endpoint(json_array_get(sources, turn % count), 0);
}

int socket_from(const union endpoint *source, int type, int protocol)
{
	int fd = socket(target.any.sa_family, type | SOCK_NONBLOCK, protocol);

	MUST(fd >= 0);
	if (type == SOCK_STREAM)
		set_option(fd, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, 1);
	if (type == SOCK_RAW && target.any.sa_family == AF_INET)
		set_option(fd, IPPROTO_IP, IP_TRANSPARENT, 1);
	MUST(!bind(fd, &source->any, sizeof(*source)));
	return fd;
}

int due(double *credit, double rate, double elapsed)
{
	int count;

	*credit += rate * elapsed;
	if (*credit > LARGEST_BURST)
		*credit = LARGEST_BURST;
	count = (int)*credit;
	*credit -= count;
	return count;
}

void tally(json_t *counts, const char *key, int change)
{
	json_int_t count = json_integer_value(json_object_get(counts, key)) + change;

	if (count)
		json_object_set_new(counts, key, json_integer(count));
	else
		json_object_del(counts, key);
}

void reply(json_t *report)
{
	MUST(report && !json_dumpf(report, stdout, 0) && puts("") >= 0 && !fflush(stdout));
	json_decref(report);
}

/* A veth runs XDP on the CPU that sent the frame, so moving the sender moves the flows. */
static void move_to_next_cpu(void)
{
	json_t *cpus = json_object_get(settings, "cpus");
	size_t count = json_array_size(cpus);
	static size_t turn;
	cpu_set_t set;

	if (!count)
		return;
	CPU_ZERO(&set);
	turn = (turn + 1) % count;
	CPU_SET(json_integer_value(json_array_get(cpus, turn)), &set);
	MUST(!sched_setaffinity(0, sizeof(set), &set));
}

static void on_tick(int fd, short what, void *unused)
{
	static double last, last_move;
	double time = now();

	(void)fd, (void)what, (void)unused;
	if (time - last_move > 0.02) {
		move_to_next_cpu();
		last_move = time;
	}
	mode->tick(last > 0 ? time - last : 0);
	last = time;
}

static void on_command(struct bufferevent *input, void *unused)
{
	char *line;

	(void)unused;
	while ((line = evbuffer_readln(bufferevent_get_input(input), NULL, EVBUFFER_EOL_LF))) {
		mode->command(line);
		free(line);
	}
}

static void on_end(struct bufferevent *input, short what, void *unused)
{
	(void)input, (void)what, (void)unused;
	exit(0);
}

int main(int argc, char **argv)
{
	const struct mode *modes[] = { &hold_mode, &numbered_mode, &flood_mode };
	struct timeval tick = { .tv_usec = 1000 };
	struct bufferevent *input;

	for (size_t i = 0; argc == 3 && i < sizeof(modes) / sizeof(modes[0]); i++)
		if (!strcmp(argv[1], modes[i]->name))
			mode = modes[i];
	if (!mode || !(settings = json_loads(argv[2], 0, NULL)))
		errx(2, "usage: traffic hold|numbered|flood SETTINGS");
	target = parse_endpoint(json_object_get(settings, "address"), (int)setting("port"));
	MUST(setting("seconds") >= 1);
	alarm((unsigned int)setting("seconds"));
	prepare_for_many_sockets();

	/* The default clock is coarse: it would tick only every 4 ms. */
	setenv("EVENT_PRECISE_TIMER", "1", 1);
	base = event_base_new();
	MUST(base);
	input = bufferevent_socket_new(base, STDIN_FILENO, 0);
	MUST(input && !evutil_make_socket_nonblocking(STDIN_FILENO));
	bufferevent_setcb(input, on_command, NULL, on_end, NULL);
	bufferevent_enable(input, EV_READ);
	MUST(!event_add(event_new(base, -1, EV_PERSIST, on_tick, NULL), &tick));
	mode->start();
	return event_base_dispatch(base);
}
