/* The routes of docs/api.md. `daemon` is a struct daemon. */
#pragma once

#include <event2/http.h>
#include <event2/keyvalq_struct.h>

void api_handle(struct evhttp_request *request, void *daemon);
/* Serves /metrics and nothing else. */
void api_handle_metrics(struct evhttp_request *request, void *daemon);

/* A request that has found its route. */
struct call {
	struct daemon *daemon;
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
struct live_service *call_service(const struct call *call, const char *name);

void api_status(struct call *call);
void api_metrics(struct call *call);
void api_config(struct call *call);
void api_table(struct call *call);
void api_packets(struct call *call);
void api_which(struct call *call);
void api_export(struct call *call);

void api_apply(struct call *call);
void api_edit(struct call *call); /* variant: enum edit_kind */
void api_node(struct call *call); /* variant: whether to drain */
void api_import(struct call *call);
void api_change(struct call *call); /* variant: an enum change_kind that needs no more */
