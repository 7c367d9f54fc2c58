#include "daemon/adopt.h"

#include <stdlib.h>
#include <string.h>

#include "daemon/reconciler.h"
#include "daemon/service.h"
#include "daemon/upkeep.h"
#include "dataplane/index.h"
#include "util/must.h"

static void adopt_backends(struct daemon *daemon)
{
	struct shared *shared = daemon->dataplane->shared;

	for (uint32_t id = 1; id < SLOT_RECORD; id++) {
		const struct backend_record *record = &shared->backends[id];
		struct live_service *service =
			record->flags ? service_by_id(daemon, record->service) : NULL;

		/* One with no service is from a change that a crash cut short. */
		if (!service) {
			if (record->flags)
				backend_end(shared, id);
			ids_give(&daemon->backend_ids, id, 0);
			continue;
		}

		struct address address = backend_address(shared, id);
		struct live_backend *backend = backend_new(id, &address);

		/* Any packet that it has ever counted is taken to be recent. */
		backend->packets = shared->extras[id].base.packets;
		revision_add(service->revision, backend);
	}
}

int adopt_services(struct daemon *daemon, struct error *err)
{
	const struct shared *shared = daemon->dataplane->shared;

	if (flows_open(&daemon->flows, daemon->dataplane, err))
		return -1;

	uint32_t *sizes = xcalloc(MAX_SERVICE_IDS, sizeof(*sizes));
	size_t count;
	struct index_service *found = index_read(shared, &count);

	for (uint32_t id = 1; id < SLOT_RECORD; id++)
		sizes[shared->backends[id].service % MAX_SERVICE_IDS] +=
			shared->backends[id].flags != 0;
	for (size_t i = 0; i < count; i++) {
		struct live_service *service = xcalloc(1, sizeof(*service));

		*service = (struct live_service){
			.vip = found[i].vip,
			.protocol = found[i].protocol,
			.table_size = found[i].table_size,
			.id = found[i].id % MAX_SERVICE_IDS,
			.flags = found[i].flags,
		};
		service->revision = revision_allocate(service, sizes[service->id]);
		service_insert(daemon, service);
	}
	adopt_backends(daemon);
	for (uint32_t id = 1; id < MAX_SERVICE_IDS; id++) {
		if (service_by_id(daemon, id))
			revision_note_traffic(daemon, service_by_id(daemon, id)->revision,
					      now_ms());
		else if (table_exists(daemon->dataplane, id))
			reconciler_retire(daemon, id);
		else
			ids_give(&daemon->service_ids, id, 0);
	}
	upkeep_purge(daemon);
	free(sizes);
	free(found);
	return 0;
}

/* Names are not in the kernel, so they come from the file where it has the backend too. */
static json_t *describe_backends(const struct daemon *daemon, const struct live_service *service,
				 const json_t *listed)
{
	json_t *backends = json_array(), *by_address = json_object(), *backend;
	const char *key;
	size_t i;

	for (i = 0; i < service->revision->count; i++) {
		const struct live_backend *live = service->revision->members[i].backend;
		const struct backend_record *record =
			&daemon->dataplane->shared->backends[live->id];

		if (!(record->flags & BACKEND_STAGED))
			json_object_set_new(by_address, live->text.s,
					    json_pack("{ss si sb}", "address", live->text.s,
						      "weight", record->weight, "drain",
						      record->flags & BACKEND_DRAINING));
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

static json_t *describe_service(const struct daemon *daemon, const struct live_service *service)
{
	const struct revision *revision = service->revision;
	const struct backend_record *first =
		&daemon->dataplane->shared
			 ->backends[revision->count ? revision->members[0].backend->id : 0];
	json_t *description = json_pack(
		"{ss so ss sI ss ss}", "address", address_text(&service->vip.address).s, "port",
		service->vip.port ? json_integer(service->vip.port) : json_string("any"),
		"protocol", protocol_name(service->protocol), "table-size",
		(json_int_t)service->table_size, "hash",
		service->flags & SERVICE_HASH_SOURCE ? "source" : "flow", "forward",
		forward_name(first->forward));

	if (first->forward == FORWARD_GUE)
		json_object_set_new(description, "gue-port", json_integer(ntohs(first->gue_port)));
	return description;
}

struct config *adopt_config(const struct daemon *daemon, const struct config *file,
			    struct error *err)
{
	json_t *document = config_to_json(file), *listed = json_object_get(document, "services"),
	       *services = json_object();
	const char **names = xcalloc(MAX_SERVICE_IDS, sizeof(*names));
	const struct live_service *service;

	for (size_t i = 0; i < file->service_count; i++)
		if ((service = service_find(daemon, file->services[i])))
			names[service->id] = file->services[i]->name;
	TAILQ_FOREACH(service, &daemon->services, link) {
		const char *name = names[service->id];
		json_t *description = name ? json_incref(json_object_get(listed, name))
					   : describe_service(daemon, service);
		char *recovered = xasprintf("recovered-%u", service->id);

		json_object_set_new(description, "backends",
				    describe_backends(daemon, service,
						      json_object_get(description, "backends")));
		json_object_set_new(services, name ?: recovered, description);
		free(recovered);
	}
	json_object_set_new(document, "services", services);

	char *text = must(json_dumps(document, JSON_COMPACT));
	struct config *config =
		config_parse_accepted(text, strlen(text), "the running data plane", err);

	free(text);
	free(names);
	json_decref(document);
	return config;
}
