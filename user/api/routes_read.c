/* The routes that only read. */
#include <event2/buffer.h>
#include <stdlib.h>
#include <string.h>

#include "api/routes.h"
#include "api/samples.h"
#include "api/status.h"
#include "dataplane/backends.h"
#include "dataplane/counters.h"
#include "dataplane/index.h"
#include "dataplane/tables.h"
#include "sync/handover_export.h"
#include "util/must.h"

const struct service *call_service(const struct call *call, const char *name)
{
	struct error err;
	const struct service *service = status_find_service(&call->api->parts, name, &err);

	if (!service)
		call_refuse(call, HTTP_NOTFOUND, "%s", err.text);
	return service;
}

void api_packets(struct call *call)
{
	if (call->api->stopping)
		call_refuse(call, HTTP_SERVUNAVAIL, "shuntd is stopping");
	else
		sample_streams_serve(call->api->sample_streams, call->request, call->words[0],
				     call->words[1]);
}

void api_status(struct call *call)
{
	const char *name = evhttp_find_header(&call->query, "service");
	const struct api_parts *parts = &call->api->parts;

	if (!name) {
		reports_add(call->api->reports[REPORT_STATUS], call->request);
		return;
	}

	const struct service *service = call_service(call, name);

	if (!service)
		return;

	json_t *status = status_of_node(parts);

	counters_refresh(parts->dataplane);
	json_object_set_new(status, "services",
			    json_pack("[o]", status_of_service(parts, service)));
	http_reply_json(call->request, HTTP_OK, status);
}

void api_metrics(struct call *call)
{
	reports_add(call->api->reports[REPORT_METRICS], call->request);
}

void api_config(struct call *call)
{
	const struct state *state = call->api->parts.state;
	const struct config *config = call_flag(call, "staged") ? state->staged : state->running;
	const char *format = evhttp_find_header(&call->query, "format") ?: "json";

	if (!config) {
		call_refuse(call, HTTP_NOTFOUND,
			    "no config is staged; stage one with `shunt apply FILE --stage`");
	} else if (!strcmp(format, "json")) {
		http_reply_json(call->request, HTTP_OK, config_to_json(config));
	} else if (!strcmp(format, "yaml")) {
		struct evbuffer *body = must(evbuffer_new());
		char *text = config_to_yaml(config);

		evbuffer_add(body, text, strlen(text));
		http_reply(call->request, HTTP_OK, "application/yaml", body);
		evbuffer_free(body);
		free(text);
	} else {
		call_refuse(call, HTTP_BADREQUEST, "the format is json or yaml");
	}
}

static json_t *address_if_reachable(const struct dataplane *dataplane, uint16_t id)
{
	struct address address = backend_address(dataplane, id);

	return backend_is_reachable(dataplane, id) ? json_string(address_text(&address).s)
						   : json_null();
}

void api_table(struct call *call)
{
	const struct dataplane *dataplane = call->api->parts.dataplane;
	const struct service *service = call_service(call, call->words[0]);
	struct error err;

	if (!service)
		return;

	struct table table = { .size = service->pool->table_size };

	if (table_read(dataplane, service->pool->id, &table, NULL, &err)) {
		call_refuse(call, HTTP_INTERNAL, "%s", err.text);
		return;
	}

	json_t *slots = json_array(), **names = xcalloc(BACKEND_ID_LIMIT, sizeof(json_t *));

	for (uint32_t slot = 0; slot < table.size; slot++) {
		uint16_t id = table.owners ? table.owners[slot] : 0;

		if (names[id])
			json_incref(names[id]);
		else
			names[id] = address_if_reachable(dataplane, id);
		json_array_append_new(slots, names[id]);
	}
	http_reply_json(call->request, HTTP_OK,
			json_pack("{sI so}", "size", (json_int_t)table.size, "slots", slots));
	table_clear(&table);
	free(names);
}

static int parse_flow(const struct call *call, struct endpoint *client, struct endpoint *vip,
		      uint8_t *protocol, struct error *err)
{
	if (endpoint_parse(evhttp_find_header(&call->query, "source") ?: "", client, err) ||
	    endpoint_parse_service(evhttp_find_header(&call->query, "destination") ?: "", vip,
				   protocol, err))
		return -1;
	if (client->address.family != vip->address.family)
		return failf(err, "the client and the VIP must both be IPv4, or both IPv6");
	return 0;
}

void api_which(struct call *call)
{
	const struct api_parts *parts = &call->api->parts;
	struct endpoint client, vip;
	struct slot slot;
	struct error err;
	uint8_t protocol;
	uint32_t number = 0;

	if (parse_flow(call, &client, &vip, &protocol, &err)) {
		call_refuse(call, HTTP_BADREQUEST, "%s", err.text);
		return;
	}

	const struct pool *pool = model_pool(
		parts->model, index_locate(parts->dataplane, &client, &vip, protocol, &number));

	if (!pool) {
		call_refuse(call, HTTP_NOTFOUND,
			    "no service has %s/%s, so its packets pass to the kernel",
			    endpoint_text(&vip).s, protocol_name(protocol));
		return;
	}
	if (table_read_slot(parts->dataplane, pool, number, &slot, &err)) {
		call_refuse(call, HTTP_INTERNAL, "%s", err.text);
		return;
	}

	/* For one idle timeout after a change, a new UDP flow cannot be told from an old one. */
	uint16_t id = slot.learning ? slot.settled : slot.current;

	http_reply_json(call->request, HTTP_OK,
			json_pack("{ss sI so sb}", "service", pool->revision->config->name, "slot",
				  (json_int_t)number, "backend",
				  address_if_reachable(parts->dataplane, id), "handover",
				  slot.in_handover));
}

void api_export(struct call *call)
{
	const struct api_parts *parts = &call->api->parts;
	struct error err;
	json_t *export = handover_export(parts->model, parts->dataplane,
					 parts->state->running->hash_seed, &err);

	if (export)
		http_reply_json(call->request, HTTP_OK, export);
	else
		call_refuse(call, HTTP_INTERNAL, "%s", err.text);
}
