/* The routes that change something. Each submits a change, which answers when it has ended. */
#include <event2/buffer.h>

#include "api/routes.h"

/* A request whose change has not ended yet. */
struct waiting {
	struct evhttp_request *request;
	struct changes *changes;
	struct change *change;
};

static void on_gone(void *context)
{
	struct waiting *waiting = context;

	changes_abandon(waiting->changes, waiting->change);
}

static void on_done(void *context, enum outcome outcome, json_t *answer, const char *error)
{
	struct waiting *waiting = context;

	http_on_close(waiting->request, NULL, NULL);
	if (answer)
		http_reply_json(waiting->request, outcome, answer);
	else
		http_reply_error(waiting->request, outcome, error);
	free(waiting);
}

static struct change *begin(const struct call *call, enum change_kind kind)
{
	struct waiting *waiting = xcalloc(1, sizeof(*waiting));
	struct change *change = change_new(kind, on_done, waiting);

	*waiting = (struct waiting){ call->request, call->api->changes, change };
	http_on_close(call->request, on_gone, waiting);
	change->dry_run = call_flag(call, "dry-run");
	change->force = call_flag(call, "force");
	return change;
}

/* It lasts until the request is answered. */
static const char *body_of(const struct call *call, size_t *size)
{
	struct evbuffer *body = evhttp_request_get_input_buffer(call->request);

	*size = evbuffer_get_length(body);
	return *size ? (const char *)evbuffer_pullup(body, -1) : "";
}

void api_apply(struct call *call)
{
	struct change *change = begin(call, call_flag(call, "stage") ? CHANGE_STAGE : CHANGE_APPLY);

	change->text = body_of(call, &change->text_size);
	change->text_name = xstrdup(evhttp_find_header(&call->query, "name") ?: "config");
	changes_submit(call->api->changes, change);
}

void api_edit(struct call *call)
{
	struct change *change = begin(call, CHANGE_EDIT);

	change->edit = (struct edit){ .kind = call->variant,
				      .service = call->words[0],
				      .backend = call->words[1] };
	change->edit.body = body_of(call, &change->edit.body_size);
	call->words[0] = call->words[1] = NULL;
	changes_submit(call->api->changes, change);
}

void api_node(struct call *call)
{
	struct change *change = begin(call, CHANGE_NODE);

	change->state.node_drained = call->variant;
	changes_submit(call->api->changes, change);
}

void api_import(struct call *call)
{
	struct change *change = begin(call, CHANGE_IMPORT);

	change->text = body_of(call, &change->text_size);
	changes_submit(call->api->changes, change);
}

void api_change(struct call *call)
{
	changes_submit(call->api->changes, begin(call, call->variant));
}
