/* The traffic generator's frame. scripts/lab/traffic.py drives it and explains the settings. */
#pragma once

#include <event2/event.h>
#include <jansson.h>
#include <netinet/in.h>
#include <stdbool.h>

#include "tool.h"

union endpoint {
	struct sockaddr any;
	struct sockaddr_in v4;
	struct sockaddr_in6 v6;
};

/* One kind of traffic. */
struct mode {
	const char *name;
	void (*start)(void);
	/*
	 * Runs every millisecond or so, and is told how many seconds have passed since it last did.
	 */
	void (*tick)(double elapsed);
	/* Answers with reply(), at once or from a later tick. */
	void (*command)(const char *word);
};

extern const struct mode hold_mode, numbered_mode, flood_mode;
extern struct event_base *base;
extern union endpoint target;

double now(void);
double setting(const char *name);
/* The sources take turns. Without any, this is the wildcard address. */
union endpoint source_for(long turn);
/* A non-blocking socket that is bound to a source. */
int socket_from(const union endpoint *source, int type, int protocol);
/* How many things to do in this tick, to keep up a rate. *credit carries the fraction over. */
int due(double *credit, double rate, double elapsed);
void tally(json_t *counts, const char *key, int change);
void reply(json_t *report);
