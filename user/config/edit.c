/* Applies one API edit to a copy of the config. */
#include <stdlib.h>
#include <string.h>

#include "config/config.h"
#include "config/read.h"
#include "config/validate.h"

struct editor {
	const struct edit *edit;
	struct config *config; /* the copy */
	struct document body;
	bool *not_found;
	struct error *err;
};

static int parse_body(struct editor *editor)
{
	if (editor->edit->body_size > CONFIG_MAX_SIZE)
		return failf(editor->err, "the request is too large: the limit is %d MiB",
			     CONFIG_MAX_SIZE >> 20);
	if (document_parse(&editor->body, editor->edit->body, editor->edit->body_size))
		return fail_within(editor->err, "the request's body is not valid JSON");
	if (editor->body.root.type != VALUE_MAPPING)
		return failf(editor->err, "the request's body must be a JSON object");
	return 0;
}

static int validate_counts(const struct config *config, const struct service_config *changed,
			   struct error *err)
{
	size_t total = 0;

	for (size_t i = 0; i < config->service_count; i++)
		total += config->services[i]->backend_count;
	return validate_service_count(config->service_count, err)
		       ?: validate_backend_count(changed->backend_count, total, err);
}

static int add_service(struct editor *editor)
{
	struct config *config = editor->config;

	if (parse_body(editor))
		return -1;

	const struct pair *name = value_find(&editor->body.root, "name");

	if (!name || value_is_null(&name->value))
		return failf(editor->err, "a service needs 'name'; give it a value");

	struct service_config *service =
		read_service(&editor->body, &name->value, &editor->body.root, "name");

	if (!service)
		return -1;

	bool taken = config_find_service(config, service->name);
	size_t at = config_service_position(config, service->name);
	size_t size = sizeof(void *);

	config->services = xreallocarray(config->services, config->service_count + 1, size);
	memmove(config->services + at + 1, config->services + at,
		(config->service_count++ - at) * size);
	config->services[at] = service;
	if (taken)
		return failf(
			editor->err,
			"duplicate service: %s already exists; choose another name, or delete it first",
			service->name);
	for (size_t i = 0; i < config->service_count; i++)
		if (i != at && validate_vips_differ(service, config->services[i], editor->err))
			return -1;
	/* Only this edit adds a table, so a stored config over the limit allows all the others. */
	return validate_counts(config, service, editor->err)
		       ?: validate_table_memory(config, editor->err);
}

static void delete_service(struct config *config, size_t at)
{
	service_config_release(config->services[at]);
	memmove(config->services + at, config->services + at + 1,
		(--config->service_count - at) * sizeof(void *));
}

static struct backend_config *find_backend(struct editor *editor, struct service_config *service)
{
	struct backend_config *found = service_config_find_backend(service, editor->edit->backend);

	if (!found) {
		*editor->not_found = true;
		failf(editor->err,
		      "service %s has no backend '%.255s'; `shunt status` lists its backends",
		      service->name, editor->edit->backend);
	}
	return found;
}

static int read_backend(struct editor *editor, struct backend_config *backend, bool patch)
{
	return parse_body(editor)
		       ?: read_section(&editor->body, &backend_section, &editor->body.root, backend,
				       patch, NULL);
}

static int edit_backends(struct editor *editor, struct service_config *service)
{
	if (editor->edit->kind == EDIT_ADD_BACKEND)
		return read_backend(editor, &service->backends[service->backend_count++], false);

	struct backend_config *backend = find_backend(editor, service);

	if (!backend)
		return -1;
	if (editor->edit->kind == EDIT_DELETE_BACKEND) {
		section_free(&backend_section, backend);
		memmove(backend, backend + 1,
			(service->backends + --service->backend_count - backend) *
				sizeof(*backend));
		return 0;
	}

	struct address before = backend->address;

	if (read_backend(editor, backend, true))
		return -1;
	if (address_compare(&before, &backend->address))
		return failf(
			editor->err,
			"a backend's address cannot change; add the new one and delete the old");
	return 0;
}

static int edit_service(struct editor *editor)
{
	struct config *config = editor->config;
	struct service_config *old = config_find_service(config, editor->edit->service);
	size_t at = config_service_position(config, editor->edit->service);
	struct error_place place;

	if (!old) {
		*editor->not_found = true;
		return failf(editor->err,
			     "there is no service '%.255s'; `shunt status` lists the services",
			     editor->edit->service);
	}
	if (editor->edit->kind == EDIT_DELETE_SERVICE) {
		delete_service(config, at);
		return 0;
	}

	struct service_config *service = service_config_copy(old);

	config->services[at] = service;

	int result = edit_backends(editor, service) ?: validate_counts(config, service, editor->err) ?: validate_service(service, &place, editor->err);

	if (result && !*editor->not_found)
		fail_within(editor->err, "service %s", service->name);
	/* An edit that alters nothing keeps the old pointer, so callers see no difference. */
	if (!result && service_config_equal(service, old)) {
		config->services[at] = old;
		old = service;
	}
	service_config_release(old);
	return result;
}

struct config *config_edit(const struct config *config, const struct edit *edit, bool *not_found,
			   struct error *err)
{
	struct editor editor = { edit, config_clone(config), { .err = err }, not_found, err };

	*not_found = false;
	if (edit->kind == EDIT_ADD_SERVICE ? add_service(&editor) : edit_service(&editor)) {
		config_free(editor.config);
		editor.config = NULL;
	}
	document_free(&editor.body);
	return editor.config;
}
