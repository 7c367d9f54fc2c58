/* The parts of the http probe that the https probe builds on. */
#pragma once

#include "health/probe.h"
#include "health/transfers.h"

/* It must come first in probe->state. */
struct http_probe {
	struct transfers *transfers;
	/* Optional: sets more options before the transfer starts, or gives the probe its result. */
	void (*configure)(struct probe *probe, CURL *transfer);

	struct event *socket; /* NULL once libcurl has taken it */
	CURL *transfer;	      /* NULL until the socket is connected */
	struct curl_slist *headers;
	size_t received;
	int status; /* 0 until a status line has come */
	bool headers_passed;
};

void http_probe_start(struct probe *probe, struct transfers *transfers,
		      void (*configure)(struct probe *probe, CURL *transfer));
void http_probe_stop(struct probe *probe);
/* The `ended` hook of transfers_open(). */
void http_probe_ended(void *context, CURLcode result);
