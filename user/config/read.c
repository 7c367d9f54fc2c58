/* Reading a whole config: its lists, and the rules that span them. */
#include "config/read.h"

#include <stdlib.h>
#include <string.h>

#include "config/config.h"
#include "config/text.h"
#include "config/validate.h"

/* The items under a key. One value alone stands for a list of one. */
static struct value list_at(const struct value *mapping, const char *key)
{
	const struct pair *pair = value_find(mapping, key);

	if (!pair || value_is_null(&pair->value))
		return (struct value){ .type = VALUE_LIST, .line = mapping->line };
	if (pair->value.type == VALUE_LIST)
		return pair->value;
	return (struct value){
		.type = VALUE_LIST, .line = pair->value.line, .size = 1, .items = &pair->value
	};
}

static bool is_printable(const struct value *value, size_t longest)
{
	return value->type == VALUE_SCALAR && value->size && value->size <= longest &&
	       text_is_printable(value->text, value->size, "");
}

static int read_backends(const struct document *document, const struct value *list,
			 struct service_config *service)
{
	if (validate_backend_count(list->size, 0, document->err))
		return document_prefix_error(document, list->line);
	service->backends = xcalloc(list->size, sizeof(*service->backends));
	service->backend_count = list->size;
	for (size_t i = 0; i < list->size; i++)
		if (read_section(document, &backend_section, &list->items[i], &service->backends[i],
				 false, NULL))
			return -1;
	return 0;
}

static int fill_service(const struct document *document, const struct value *name,
			const struct value *value, const char *extra,
			struct service_config *service)
{
	struct value backends = list_at(value, "backends"), body = *value;
	struct error_place place;

	body.line = name->line;
	if (read_section(document, &service_section, &body, service, false, extra) ||
	    read_backends(document, &backends, service))
		return -1;
	if (!validate_service(service, &place, document->err))
		return 0;
	if (!place.key)
		return document_prefix_error(document, backends.items[place.backend].line);

	const struct pair *pair = value_find(value, place.key);

	return document_prefix_error(document, pair ? pair->key.line : name->line);
}

struct service_config *read_service(const struct document *document, const struct value *name,
				    const struct value *value, const char *extra)
{
	if (!is_printable(name, CONFIG_MAX_NAME)) {
		failf(document->err, "a service's name must be printable text of 1 to %d bytes",
		      CONFIG_MAX_NAME);
		document_prefix_error(document, name->line);
		return NULL;
	}

	struct service_config *service = xcalloc(1, sizeof(*service));
	struct document within = *document;

	service->references = 1;
	within.service = service->name = xstrdup(name->text);
	if (!fill_service(&within, name, value, extra, service))
		return service;
	service_config_release(service);
	return NULL;
}

static int validate_vips(const struct document *document, const struct value *services,
			 const struct config *config)
{
	const struct service_config **sorted = config_by_vip(config);
	int result = 0;

	for (size_t i = 1; i < config->service_count && !result; i++) {
		if (service_config_compare_vip(sorted[i - 1], sorted[i]))
			continue;

		uint32_t lines[] = { value_find(services, sorted[i - 1]->name)->key.line,
				     value_find(services, sorted[i]->name)->key.line };
		bool later = lines[1] >= lines[0];

		validate_vips_differ(sorted[i - 1 + later], sorted[i - later], document->err);
		result = document_prefix_error(document, lines[later]);
	}
	free(sorted);
	return result;
}

static int read_services(const struct document *document, struct config *config)
{
	const struct pair *found = value_find(&document->root, "services");
	size_t backends = 0;

	if (!found || value_is_null(&found->value) ||
	    (found->value.type == VALUE_LIST && !found->value.size))
		return 0;

	const struct value *services = &found->value;

	if (services->type != VALUE_MAPPING)
		return document_fail(
			document, found->key.line,
			"services must be a mapping of names to services; write 'web:' with no dash, and its keys under it");
	if (validate_service_count(services->size, document->err))
		return document_prefix_error(document, found->key.line);
	config->services = xcalloc(services->size, sizeof(void *));
	for (size_t i = 0; i < services->size; i++) {
		const struct pair *pair = &services->pairs[i];
		struct service_config *service =
			read_service(document, &pair->key, &pair->value, NULL);

		if (!service)
			return -1;
		config->services[config->service_count++] = service;
		backends += service->backend_count;
		if (validate_backend_count(0, backends, document->err))
			return document_prefix_error(document, pair->key.line);
	}
	return validate_vips(document, services, config);
}

/* As the kernel's dev_valid_name(). */
static bool is_interface_name(const struct value *value)
{
	return is_printable(value, IF_NAMESIZE - 1) && !value_is_null(value) &&
	       !strpbrk(value->text, "/: ") && strcmp(value->text, ".") != 0 &&
	       strcmp(value->text, "..") != 0;
}

static int read_interfaces(const struct document *document, struct config *config)
{
	struct value list = list_at(&document->root, "interfaces");

	if (!list.size || list.size > CONFIG_MAX_INTERFACES)
		return document_fail(document, list.line,
				     "interfaces must name 1 to %d interfaces, as in [eth0]",
				     CONFIG_MAX_INTERFACES);
	for (const struct value *item = list.items; item < list.items + list.size; item++) {
		if (!is_interface_name(item))
			return document_fail(
				document, item->line,
				"interfaces: '%.64s' is not an interface name, which has 1 to %d bytes and no '/', ':' or blank; write [eth0, eth1]",
				item->type == VALUE_SCALAR ? item->text : "...", IF_NAMESIZE - 1);
		for (size_t i = 0; i < config->interface_count; i++)
			if (!strcmp(config->interfaces[i], item->text))
				return document_fail(document, item->line,
						     "duplicate interface '%s'; keep one of them",
						     item->text);
		memcpy(config->interfaces[config->interface_count++], item->text, item->size);
	}
	return 0;
}

static int fill_config(const struct document *document, struct config *config)
{
	if (value_is_null(&document->root))
		return document_fail(
			document, 1,
			"the config is empty; even one with no services needs 'interfaces'");
	if (read_section(document, &top_section, &document->root, config, false, NULL))
		return -1;
	config->hash_seed = config->hash_seed ?: xstrdup("");
	if (validate_announce_table(config->announce_table, document->err))
		return document_prefix_error(document,
					     value_find(&document->root, "announce")->key.line);
	return read_interfaces(document, config) ?: read_services(document, config);
}

static int enforce_table_memory(const struct document *document, const struct config *config)
{
	if (!validate_table_memory(config, document->err))
		return 0;

	const struct pair *pair = value_find(&document->root, "max-table-memory")
					  ?: value_find(&document->root, "services");

	return document_prefix_error(document, pair->key.line);
}

static struct config *read_config(const char *text, size_t size, const char *name,
				  bool limit_memory, struct error *err)
{
	struct document document = { .name = name, .err = err };
	struct config *config = xcalloc(1, sizeof(*config));

	if (document_parse(&document, text, size) || fill_config(&document, config) ||
	    (limit_memory && enforce_table_memory(&document, config))) {
		config_free(config);
		config = NULL;
	}
	document_free(&document);
	return config;
}

struct config *config_parse_accepted(const char *text, size_t size, const char *name,
				     struct error *err)
{
	return read_config(text, size, name, false, err);
}

struct config *config_parse(const char *text, size_t size, const char *name, struct error *err)
{
	if (size <= CONFIG_MAX_SIZE)
		return read_config(text, size, name, true, err);
	failf(err, "%s:1: too large: the limit is %d MiB", name, CONFIG_MAX_SIZE >> 20);
	return NULL;
}
