#include "api/api.h"

#include "api/routes.h"
#include "api/samples.h"
#include "api/status.h"
#include "api/trace.h"

struct api *api_new(const struct api_parts *parts)
{
	struct api *api = xcalloc(1, sizeof(*api));

	api->parts = *parts;
	for (enum report_kind kind = 0; kind < REPORT_KINDS; kind++)
		api->reports[kind] = reports_new(&api->parts, kind);
	api->sample_streams = sample_streams_open(parts->base, parts->dataplane,
						  status_of_sampled_backend, &api->parts);
	return api;
}

static int prepare_metrics(void *context, const struct config *now, const struct config *next,
			   struct error *err)
{
	const struct endpoint *wanted = &next->metrics;
	struct api *api = context;

	if (!wanted->address.family ||
	    (now && !address_compare(&now->metrics.address, &wanted->address) &&
	     now->metrics.port == wanted->port))
		return 0;
	api->next_metrics = http_listen_read_only(api->parts.base, wanted, api->metrics, err);
	return api->next_metrics ? 0 : fail_within(err, "metrics");
}

static void finish_metrics(void *context, const struct config *running, bool accepted)
{
	struct api *api = context;
	struct http_server *next = api->next_metrics;

	api->next_metrics = NULL;
	if (!accepted) {
		if (next)
			http_close(next);
		return;
	}
	if (api->metrics && (next || !running->metrics.address.family)) {
		reports_cancel(api->reports[REPORT_METRICS],
			       "the metrics listener has changed; ask again");
		http_close(api->metrics);
		api->metrics = NULL;
	}
	if (next) {
		api->metrics = next;
		http_start(next, routes_handle_metrics, api);
	}
}

struct config_hooks api_config_hooks(struct api *api)
{
	return (struct config_hooks){ prepare_metrics, finish_metrics, api };
}

void api_serve(struct api *api, struct http_server *socket, struct changes *changes)
{
	api->changes = changes;
	http_start(socket, routes_handle, api);
}

void api_stop(struct api *api)
{
	api->stopping = true;
	trace_stop(api);
	sample_streams_close(api->sample_streams);
	api->sample_streams = NULL;
}

void api_free(struct api *api)
{
	for (enum report_kind kind = 0; kind < REPORT_KINDS; kind++)
		reports_free(api->reports[kind]);
	if (api->metrics)
		http_close(api->metrics);
	free(api);
}
