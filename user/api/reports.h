/*
 * The status and the metrics of all services. With tens of thousands of backends they take a good
 * part of a second, so each is made a few services at a time, with the event loop running between.
 */
#pragma once

#include <event2/http.h>

#include "api/api.h"

enum report_kind {
	REPORT_STATUS,
	REPORT_METRICS,
	REPORT_KINDS
};

/* The queue of one kind. */
struct reports *reports_new(const struct api_parts *parts, enum report_kind kind);
void reports_free(struct reports *reports);

/* Answers the request in its turn. */
void reports_add(struct reports *reports, struct evhttp_request *request);
/* Refuses those that wait. It must come before their listener closes, which frees its requests. */
void reports_cancel(struct reports *reports, const char *reason);
