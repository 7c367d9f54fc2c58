#include "config/print.h"

#include "config/config.h"
#include "util/must.h"

/* jansson drops what it has no memory for, and a config with a part missing must never be saved. */
static void abort_unless_added(int status)
{
	if (status)
		must(NULL);
}

json_t *print_key(const struct key *key, const void *object, bool brief)
{
	if (key->kind == &kind_list || (key->applies_if && !key->applies_if->holds(object)))
		return NULL;
	if (!key->required && (brief || key->section) && key_is_default(key, object))
		return NULL;
	if (key->section)
		return print_section(key->section, key_field(key, object), brief);
	return key->kind->show(key, object);
}

json_t *print_section(const struct section *section, const void *object, bool brief)
{
	json_t *json = json_object();

	for (const struct key *key = section->keys; key < section_end(section); key++) {
		json_t *value = print_key(key, object, brief || key->omit_default);

		if (value)
			abort_unless_added(json_object_set_new_nocheck(json, key->name, value));
	}
	return json;
}

static json_t *print_backend(const struct backend_config *backend, bool brief)
{
	const struct key *address = backend_section.keys, *key = address + 1;

	while (brief && key < section_end(&backend_section) && key_is_default(key, backend))
		key++;
	if (key == section_end(&backend_section))
		return print_key(address, backend, brief);
	return print_section(&backend_section, backend, brief);
}

json_t *print_service(const struct service_config *service, bool brief)
{
	json_t *json = print_section(&service_section, service, brief), *backends = json_array();

	for (size_t i = 0; i < service->backend_count; i++)
		abort_unless_added(json_array_append_new(
			backends, print_backend(&service->backends[i], brief)));
	abort_unless_added(json_object_set_new(json, "backends", backends));
	return json;
}

json_t *print_interfaces(const struct config *config)
{
	json_t *interfaces = json_array();

	for (size_t i = 0; i < config->interface_count; i++)
		abort_unless_added(
			json_array_append_new(interfaces, json_string(config->interfaces[i])));
	return interfaces;
}

json_t *print_top(const struct config *config, bool brief)
{
	json_t *json = json_pack("{so}", "interfaces", print_interfaces(config));

	abort_unless_added(
		json_object_update_new(json, print_section(&top_section, config, brief)));
	return json;
}

json_t *print_config(const struct config *config, bool brief)
{
	json_t *json = print_top(config, brief), *services = json_object();

	for (size_t i = 0; i < config->service_count; i++)
		abort_unless_added(json_object_set_new(services, config->services[i]->name,
						       print_service(config->services[i], brief)));
	abort_unless_added(json_object_set_new(json, "services", services));
	return json;
}

json_t *config_to_json(const struct config *config)
{
	return print_config(config, false);
}
