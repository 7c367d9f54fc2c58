/* The routes that only read. */
#include <event2/buffer.h>
#include <stdlib.h>
#include <string.h>

#include "api/http.h"
#include "api/samples.h"
#include "config/config.h"
#include "daemon/api.h"
#include "daemon/reports.h"
#include "daemon/snapshot.h"
#include "daemon/status.h"
#include "dataplane/index.h"
#include "util/must.h"

struct live_service *call_service(const struct call *call, const char *name)
{
	const struct service_config *config =
		config_find_service(call->daemon->state.running, name);

	if (config)
		return service_find(call->daemon, config);
	call_refuse(call, HTTP_NOTFOUND, "there is no service '%s'; `shunt status` lists them",
		    name);
	return NULL;
}

void api_packets(struct call *call)
{
	struct daemon *daemon = call->daemon;

	if (!daemon->reconciler) {
		call_refuse(call, HTTP_SERVUNAVAIL, "shuntd is stopping");
		return;
	}
	if (!daemon->sample_streams)
		daemon->sample_streams = sample_streams_open(daemon->base, daemon->dataplane,
							     status_of_sampled_backend, daemon);
	sample_streams_serve(daemon->sample_streams, call->request, call->words[0], call->words[1]);
}

void api_status(struct call *call)
{
	const char *name = evhttp_find_header(&call->query, "service");

	if (!name) {
		reports_add(call->daemon, REPORT_STATUS, call->request);
		return;
	}

	const struct live_service *service = call_service(call, name);

	if (!service)
		return;

	json_t *status = status_of_node(call->daemon);

	counters_refresh(call->daemon->counters);
	json_object_set_new(status, "services",
			    json_pack("[o]", status_of_service(call->daemon, service)));
	http_reply_json(call->request, HTTP_OK, status);
}

void api_metrics(struct call *call)
{
	reports_add(call->daemon, REPORT_METRICS, call->request);
}

void api_config(struct call *call)
{
	const struct config *config = call_flag(call, "staged") ? call->daemon->state.staged
								: call->daemon->state.running;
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

static bool open_table(const struct call *call, const struct live_service *service,
		       struct table *table)
{
	struct error err;

	if (!table_open(call->daemon->dataplane, service->id, service->table_size, table, &err))
		return true;
	call_refuse(call, HTTP_INTERNAL, "%s", err.text);
	return false;
}

static json_t *address_if_reachable(const struct shared *shared, uint16_t id)
{
	struct address address = backend_address(shared, id);

	return shared->backends[id].flags & BACKEND_REACHABLE
		       ? json_string(address_text(&address).s)
		       : json_null();
}

void api_table(struct call *call)
{
	const struct live_service *service = call_service(call, call->words[0]);
	struct table table;

	if (!service || !open_table(call, service, &table))
		return;

	json_t *slots = json_array(), **names = xcalloc(BACKEND_IDS, sizeof(json_t *));

	for (uint32_t slot = 0; slot < table.size; slot++) {
		uint16_t id = table_owner(&table, slot);

		if (names[id])
			json_incref(names[id]);
		else
			names[id] = address_if_reachable(call->daemon->dataplane->shared, id);
		json_array_append_new(slots, names[id]);
	}
	http_reply_json(call->request, HTTP_OK,
			json_pack("{sI so}", "size", (json_int_t)table.size, "slots", slots));
	table_close(&table);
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
	const struct shared *shared = call->daemon->dataplane->shared;
	struct endpoint client, vip;
	struct table table;
	struct error err;
	uint8_t protocol;
	uint32_t slot = 0;

	if (parse_flow(call, &client, &vip, &protocol, &err)) {
		call_refuse(call, HTTP_BADREQUEST, "%s", err.text);
		return;
	}

	const struct live_service *service =
		service_by_id(call->daemon, index_locate(shared, &client, &vip, protocol, &slot));

	if (!service) {
		call_refuse(call, HTTP_NOTFOUND,
			    "no service has %s/%s, so its packets pass to the kernel",
			    endpoint_text(&vip).s, protocol_name(protocol));
		return;
	}
	if (!open_table(call, service, &table))
		return;

	const struct slot_record *record = table_record(&table, slot);
	/* For one idle timeout after a change, a new UDP flow cannot be told from an old one. */
	uint16_t id = record && record->flags & RECORD_LEARNING ? record->settled
								: table_owner(&table, slot);

	http_reply_json(call->request, HTTP_OK,
			json_pack("{ss sI so sb}", "service", service->revision->config->name,
				  "slot", (json_int_t)slot, "backend",
				  address_if_reachable(shared, id), "handover",
				  record && record->flags & RECORD_HANDOVER));
	table_close(&table);
}

void api_export(struct call *call)
{
	struct error err;
	json_t *snapshot = snapshot_export(call->daemon, &err);

	if (snapshot)
		http_reply_json(call->request, HTTP_OK, snapshot);
	else
		call_refuse(call, HTTP_INTERNAL, "%s", err.text);
}
