/* Finds a request's route. */
#include "api/routes.h"

#include <stdlib.h>
#include <string.h>

#include "api/trace.h"
#include "util/must.h"

#define GET (EVHTTP_REQ_GET | EVHTTP_REQ_HEAD)

struct api_route {
	int methods;
	const char *path;
	void (*handle)(struct call *call);
	int variant;
	const char *parameters; /* each followed by a space */
};

/* A mistyped `dry-run` must not go unnoticed, so each route lists what it takes. */
static const struct api_route routes[] = {
	{ GET, "/metrics", api_metrics, 0, NULL },
	{ GET, "/v1/status", api_status, 0, "service " },
	{ GET, "/v1/config", api_config, 0, "format staged " },
	{ EVHTTP_REQ_PUT, "/v1/config", api_apply, 0, "dry-run force stage name " },
	{ EVHTTP_REQ_POST, "/v1/staged/commit", api_change, CHANGE_COMMIT, "force " },
	{ EVHTTP_REQ_DELETE, "/v1/staged", api_change, CHANGE_STAGE, "" },
	{ EVHTTP_REQ_POST, "/v1/services", api_edit, EDIT_ADD_SERVICE, "" },
	{ EVHTTP_REQ_DELETE, "/v1/services/*", api_edit, EDIT_DELETE_SERVICE, "" },
	{ EVHTTP_REQ_POST, "/v1/services/*/backends", api_edit, EDIT_ADD_BACKEND, "" },
	{ EVHTTP_REQ_PATCH, "/v1/services/*/backends/*", api_edit, EDIT_SET_BACKEND, "" },
	{ EVHTTP_REQ_DELETE, "/v1/services/*/backends/*", api_edit, EDIT_DELETE_BACKEND, "" },
	{ EVHTTP_REQ_GET, "/v1/services/*/backends/*/packets", api_packets, 0, "" },
	{ GET, "/v1/services/*/table", api_table, 0, "" },
	{ GET, "/v1/which", api_which, 0, "source destination " },
	{ EVHTTP_REQ_POST, "/v1/node/drain", api_node, true, "" },
	{ EVHTTP_REQ_POST, "/v1/node/enable", api_node, false, "" },
	{ GET, "/v1/handover", api_export, 0, "" },
	{ EVHTTP_REQ_PUT, "/v1/handover", api_import, 0, "" },
	{ EVHTTP_REQ_POST, "/v1/detach", api_change, CHANGE_DETACH, "" },
	{ EVHTTP_REQ_GET, "/v1/trace", trace_start, 0,
	  "service client port backend drops rate seconds " },
};

int call_flag(const struct call *call, const char *name)
{
	const char *value = evhttp_find_header(&call->query, name);

	return value && strcmp(value, "0") != 0 && strcmp(value, "false") != 0;
}

void call_refuse(const struct call *call, int status, const char *format, ...)
{
	struct error text, clean;
	va_list args;

	va_start(args, format);
	vsnprintf(text.text, sizeof(text.text), format, args);
	va_end(args);
	failf(&clean, "%s", text.text);
	http_reply_error(call->request, status, clean.text);
}

static void forget_words(struct call *call)
{
	for (size_t i = 0; i < ARRAY_SIZE(call->words); i++) {
		free(call->words[i]);
		call->words[i] = NULL;
	}
}

static bool matches(const char *pattern, const char *path, struct call *call)
{
	size_t words = 0;

	forget_words(call);
	for (; *pattern; pattern++) {
		if (*pattern != '*') {
			if (*path++ != *pattern)
				return false;
			continue;
		}

		size_t length = strcspn(path, "/"), size;
		char *encoded = must(strndup(path, length));
		char *word = call->words[words++] = must(evhttp_uridecode(encoded, false, &size));

		free(encoded);
		if (!size || strlen(word) != size)
			return false;
		path += length;
	}
	return !*path;
}

static const char *unknown_parameter(const struct api_route *route, const struct call *call)
{
	const struct evkeyval *parameter;

	TAILQ_FOREACH(parameter, &call->query, next) {
		const char *known = route->parameters;
		size_t length = strlen(parameter->key);

		while (known && *known &&
		       (strncmp(known, parameter->key, length) != 0 || known[length] != ' '))
			known = strchr(known, ' ') + 1;
		if (known && !*known)
			return parameter->key;
	}
	return NULL;
}

static void dispatch(struct call *call, const char *path, size_t route_count)
{
	bool exists = false;

	for (const struct api_route *route = routes; route < routes + route_count; route++) {
		if (!matches(route->path, path, call))
			continue;
		exists = true;
		if (!(route->methods & evhttp_request_get_command(call->request)))
			continue;

		const char *unknown = unknown_parameter(route, call);

		call->variant = route->variant;
		if (unknown)
			call_refuse(call, HTTP_BADREQUEST, "%s takes no parameter '%.64s'",
				    route->path, unknown);
		else
			route->handle(call);
		return;
	}
	if (exists)
		call_refuse(call, HTTP_BADMETHOD, "%.200s does not take this method", path);
	else
		call_refuse(call, HTTP_NOTFOUND, "there is no %.200s here", path);
}

static void handle(struct evhttp_request *request, struct api *api, size_t route_count)
{
	const struct evhttp_uri *uri = evhttp_request_get_evhttp_uri(request);
	struct call call = { .api = api, .request = request };

	if (evhttp_parse_query_str(evhttp_uri_get_query(uri) ?: "", &call.query))
		call_refuse(&call, HTTP_BADREQUEST,
			    "the query is malformed; write each part as name=value");
	else
		dispatch(&call, evhttp_uri_get_path(uri) ?: "", route_count);
	evhttp_clear_headers(&call.query);
	forget_words(&call);
}

void routes_handle(struct evhttp_request *request, void *api)
{
	handle(request, api, ARRAY_SIZE(routes));
}

void routes_handle_metrics(struct evhttp_request *request, void *api)
{
	handle(request, api, 1);
}
