/*
 * The status and the metrics of all services. With tens of thousands of backends they take a good
 * part of a second, so each is made a few services at a time, with the event loop running between.
 */
#pragma once

#include <event2/http.h>

#include "daemon/daemon.h"

enum report_kind {
	REPORT_STATUS,
	REPORT_METRICS,
	REPORT_KINDS
};

void reports_open(struct daemon *daemon);
void reports_close(struct daemon *daemon);

/* Answers the request in its turn. */
void reports_add(struct daemon *daemon, enum report_kind kind, struct evhttp_request *request);
/* Refuses those that wait. It must come before their listener closes, which frees its requests. */
void reports_cancel(struct daemon *daemon, enum report_kind kind, const char *reason);
