#include "api/reports.h"

#include <stdlib.h>
#include <string.h>

#include "api/http.h"
#include "api/metrics.h"
#include "api/status.h"
#include "dataplane/counters.h"
#include "util/must.h"

#define SLICE_US 2000

struct waiter {
	STAILQ_ENTRY(waiter) link;
	struct evhttp_request *request;
};

/* Only the first report is under way, which bounds the memory. */
struct reports {
	const struct api_parts *parts;
	enum report_kind kind;
	STAILQ_HEAD(, waiter) waiters;
	struct event *turn;

	struct evbuffer *text; /* NULL until the report has begun */
	struct metrics *metrics;
	char *last; /* the name of the last service in it; services come and go meanwhile */
	uint64_t worked_us;
};

static void turn_in(struct reports *reports, uint64_t microseconds)
{
	event_base_update_cache_time(reports->parts->base);
	evtimer_add(reports->turn,
		    (&(struct timeval){ microseconds / 1000000, microseconds % 1000000 }));
}

static void begin(struct reports *reports)
{
	json_t *node = status_of_node(reports->parts);

	reports->text = must(evbuffer_new());
	if (reports->kind == REPORT_METRICS) {
		reports->metrics = metrics_begin(node, reports->text);
	} else {
		evbuffer_add_printf(reports->text, "{");
		http_put_json(reports->text, node, JSON_EMBED);
		evbuffer_add_printf(reports->text, ",\"services\":[");
	}
	json_decref(node);
}

static void add_service(struct reports *reports, const struct service *listed)
{
	json_t *service = status_of_service(reports->parts, listed);

	if (reports->kind == REPORT_METRICS) {
		metrics_add_service(reports->metrics, service);
	} else {
		evbuffer_add(reports->text, ",", reports->last != NULL);
		http_put_json(reports->text, service, 0);
	}
	json_decref(service);
	free(reports->last);
	reports->last = xstrdup(listed->config->name);
}

/* Returns whether the last service is in. */
static bool add_services(struct reports *reports, uint64_t deadline_us)
{
	const struct config *config = reports->parts->state->running;
	size_t at = 0;

	if (reports->last)
		at = config_service_position(config, reports->last) +
		     (config_find_service(config, reports->last) != NULL);
	counters_refresh(reports->parts->dataplane);
	while (at < config->service_count) {
		add_service(reports, &reports->parts->model->services[at++]);
		if (now_us() >= deadline_us)
			break;
	}
	return at == config->service_count;
}

/* The caller frees the text. */
static struct evbuffer *end(struct reports *reports)
{
	struct evbuffer *text = reports->text;

	if (reports->kind == REPORT_METRICS)
		metrics_end(reports->metrics, text);
	else
		evbuffer_add_printf(text, "]}\n");
	free(reports->last);
	reports->last = NULL;
	reports->text = NULL;
	reports->worked_us = 0;
	return text;
}

static struct evhttp_request *take_request(struct reports *reports)
{
	struct waiter *waiter = STAILQ_FIRST(&reports->waiters);
	struct evhttp_request *request = waiter->request;

	STAILQ_REMOVE_HEAD(&reports->waiters, link);
	free(waiter);
	return request;
}

static void on_turn(evutil_socket_t fd, short events, void *context)
{
	struct reports *reports = context;
	bool metrics = reports->kind == REPORT_METRICS;
	uint64_t began = now_us();

	(void)fd, (void)events;
	if (STAILQ_EMPTY(&reports->waiters))
		return;
	if (!reports->text)
		begin(reports);

	bool done = add_services(reports, began + SLICE_US);

	reports->worked_us += now_us() - began;
	/* Anyone on the network may scrape, so scrapes get at most half of the daemon's time. */
	turn_in(reports, done && metrics ? reports->worked_us : 0);
	if (!done)
		return;

	struct evbuffer *text = end(reports);

	http_reply(take_request(reports), HTTP_OK,
		   metrics ? METRICS_CONTENT_TYPE : "application/json", text);
	evbuffer_free(text);
}

void reports_add(struct reports *reports, struct evhttp_request *request)
{
	struct waiter *waiter = xcalloc(1, sizeof(*waiter));

	waiter->request = request;
	STAILQ_INSERT_TAIL(&reports->waiters, waiter, link);
	if (!evtimer_pending(reports->turn, NULL))
		turn_in(reports, 0);
}

void reports_cancel(struct reports *reports, const char *reason)
{
	if (reports->text)
		evbuffer_free(end(reports));
	while (!STAILQ_EMPTY(&reports->waiters))
		http_reply_error(take_request(reports), HTTP_SERVUNAVAIL, reason);
}

struct reports *reports_new(const struct api_parts *parts, enum report_kind kind)
{
	struct reports *reports = xcalloc(1, sizeof(*reports));

	reports->parts = parts;
	reports->kind = kind;
	STAILQ_INIT(&reports->waiters);
	reports->turn = must(evtimer_new(parts->base, on_turn, reports));
	return reports;
}

void reports_free(struct reports *reports)
{
	reports_cancel(reports, "shuntd is stopping");
	event_free(reports->turn);
	free(reports);
}
