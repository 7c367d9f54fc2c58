/* The routes that change something. Each hands a change to the reconciler, which answers. */
#include <event2/buffer.h>
#include <stdlib.h>
#include <string.h>

#include "api/http.h"
#include "daemon/api.h"
#include "daemon/reconciler.h"
#include "daemon/snapshot.h"

static void answer(void *request, enum outcome outcome, json_t *result, const char *error)
{
	if (result)
		http_reply_json(request, outcome, result);
	else
		http_reply_error(request, outcome, error);
}

static struct change *begin(const struct call *call, enum change_kind kind)
{
	struct change *change = change_new(kind, answer, call->request);

	change->dry_run = call_flag(call, "dry-run");
	change->force = call_flag(call, "force");
	return change;
}

static void submit(const struct call *call, struct change *change)
{
	if (call->daemon->reconciler) {
		reconciler_submit(call->daemon, change);
		return;
	}
	call_refuse(call, HTTP_INTERNAL, "shuntd is stopping; nothing was changed");
	change_free(change);
}

static const char *body_of(const struct call *call, size_t *size)
{
	struct evbuffer *body = evhttp_request_get_input_buffer(call->request);

	*size = evbuffer_get_length(body);
	return *size ? (const char *)evbuffer_pullup(body, -1) : "";
}

/* Applying the daemon's own config file counts as loading it. */
static uint64_t digest_if_own_file(const struct daemon *daemon, const char *text, size_t size)
{
	size_t own_size;
	char *own = config_read_file(daemon->config_path, &own_size, &(struct error){});
	bool same = own && own_size == size && !memcmp(own, text, size);

	free(own);
	return same ? state_file_digest(text, size) : 0;
}

void api_apply(struct call *call)
{
	struct error err;
	size_t size;
	const char *text = body_of(call, &size);
	struct config *config = config_parse(
		text, size, evhttp_find_header(&call->query, "name") ?: "config", &err);

	if (!config) {
		call_refuse(call, HTTP_BADREQUEST, "%s", err.text);
		return;
	}

	struct change *change = begin(call, call_flag(call, "stage") ? CHANGE_STAGE : CHANGE_APPLY);

	change->state.running = config;
	change->state.file_digest = digest_if_own_file(call->daemon, text, size);
	submit(call, change);
}

void api_edit(struct call *call)
{
	struct change *change = begin(call, CHANGE_EDIT);
	size_t size;
	const char *body = body_of(call, &size);

	change->edit = (struct edit){
		.kind = call->variant,
		.service = call->words[0],
		.backend = call->words[1],
		.body = memcpy(xcalloc(size + 1, 1), body, size),
		.body_size = size,
	};
	call->words[0] = call->words[1] = NULL;
	submit(call, change);
}

void api_node(struct call *call)
{
	struct change *change = begin(call, CHANGE_NODE);

	change->state.node_drained = call->variant;
	submit(call, change);
}

void api_import(struct call *call)
{
	struct error err;
	size_t size;
	const char *text = body_of(call, &size);
	struct snapshot *snapshot = snapshot_parse(text, size, &err);

	if (!snapshot) {
		call_refuse(call, HTTP_BADREQUEST, "%s", err.text);
		return;
	}

	struct change *change = begin(call, CHANGE_IMPORT);

	change->snapshot = snapshot;
	submit(call, change);
}

void api_change(struct call *call)
{
	submit(call, begin(call, call->variant));
}
