/* What the routes' handlers share. */
#pragma once

#include <event2/keyvalq_struct.h>

#include "api/api.h"
#include "api/reports.h"

struct api {
	struct api_parts parts;
	struct changes *changes;
	struct reports *reports[REPORT_KINDS];
	struct trace *trace;
	struct sample_streams *sample_streams;
	struct http_server *metrics, *next_metrics;
	bool stopping;
};

/* The context of these is the API. The second serves /metrics and nothing else. */
http_handler routes_handle, routes_handle_metrics;

/* A request that has found its route. */
struct call {
	struct api *api;
	struct evhttp_request *request;
	struct evkeyvalq query;
	char *words[2]; /* what the route's stars stood for */
	int variant;	/* from the route */
};

/* Anything but absent, 0 and false. */
int call_flag(const struct call *call, const char *name);
void call_refuse(const struct call *call, int status, const char *format, ...)
	__attribute__((format(printf, 3, 4)));
/* Refuses the call if there is none of that name. */
const struct service *call_service(const struct call *call, const char *name);

void api_status(struct call *call);
void api_metrics(struct call *call);
void api_config(struct call *call);
void api_table(struct call *call);
void api_which(struct call *call);
void api_export(struct call *call);
void api_packets(struct call *call);

void api_apply(struct call *call);
void api_edit(struct call *call); /* variant: enum edit_kind */
void api_node(struct call *call); /* variant: whether to drain */
void api_import(struct call *call);
void api_change(struct call *call); /* variant: an enum change_kind that needs no more */
