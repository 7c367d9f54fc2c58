#include "daemon/recover.h"

#include <string.h>

#include "config/config.h"
#include "util/must.h"

/* Names are not in the kernel, so they come from the file where it has the backend too. */
static json_t *describe_backends(const struct list *rules, const json_t *listed)
{
	json_t *backends = json_array(), *by_address = json_object(), *backend;
	const char *key;
	size_t i;

	for (i = 0; i < rules->count; i++) {
		const struct backend_rule *rule = rules->items[i];
		struct address_text address = address_text(&rule->address);

		if (!rule->staged_only)
			json_object_set_new(by_address, address.s,
					    json_pack("{ss si sb}", "address", address.s, "weight",
						      rule->weight, "drain", rule->draining));
	}
	json_array_foreach(listed, i, backend) {
		const char *address = json_string_value(json_object_get(backend, "address"));
		json_t *found = json_incref(json_object_get(by_address, address));

		json_object_del(by_address, address);
		if (found && !json_object_update_new(backend, found))
			json_array_append(backends, backend);
	}
	json_object_foreach(by_address, key, backend)
		json_array_append(backends, backend);
	json_decref(by_address);
	return backends;
}

static json_t *describe_service(const struct service_rule *service, const struct list *backends)
{
	const struct backend_rule *first = backends->count ? backends->items[0] : NULL;
	json_t *description = json_pack(
		"{ss so ss sI ss ss}", "address", address_text(&service->vip.address).s, "port",
		service->vip.port ? json_integer(service->vip.port) : json_string("any"),
		"protocol", protocol_name(service->protocol), "table-size",
		(json_int_t)service->table_size, "hash",
		service->traits.hash_source ? "source" : "flow", "forward",
		forward_name(first ? first->forward : FORWARD_L2));

	if (first && first->forward == FORWARD_GUE)
		json_object_set_new(description, "gue-port", json_integer(first->gue_port));
	return description;
}

static const char *name_in(const struct config *file, const struct service_rule *service)
{
	const struct service_config key = { .vip = service->vip, .protocol = service->protocol };

	for (size_t i = 0; i < file->service_count; i++)
		if (!service_config_compare_vip(file->services[i], &key) &&
		    file->services[i]->table_size == service->table_size)
			return file->services[i]->name;
	return NULL;
}

struct config *recover_config(const struct found *found, const struct config *file,
			      struct error *err)
{
	json_t *document = config_to_json(file), *listed = json_object_get(document, "services"),
	       *services = json_object();
	struct list *by_pool = xcalloc(POOL_ID_LIMIT, sizeof(*by_pool));

	for (size_t i = 0; i < found->backend_count; i++)
		if (!found->backends[i].ended)
			list_add(&by_pool[found->backends[i].rule.pool], &found->backends[i].rule);
	for (size_t i = 0; i < found->service_count; i++) {
		const struct service_rule *service = &found->services[i];
		struct list *backends = &by_pool[service->pool];
		const char *name = name_in(file, service);
		json_t *description = name ? json_incref(json_object_get(listed, name))
					   : describe_service(service, backends);
		char *recovered = xasprintf("recovered-%u", service->pool);

		json_object_set_new(
			description, "backends",
			describe_backends(backends, json_object_get(description, "backends")));
		json_object_set_new(services, name ?: recovered, description);
		free(recovered);
		list_clear(backends);
	}
	json_object_set_new(document, "services", services);

	char *text = must(json_dumps(document, JSON_COMPACT));
	struct config *config =
		config_parse_accepted(text, strlen(text), "the running data plane", err);

	free(text);
	free(by_pool);
	json_decref(document);
	return config;
}
