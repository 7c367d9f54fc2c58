#include "daemon/service.h"

#include <search.h>
#include <stdlib.h>
#include <string.h>

#include "util/must.h"

/* One sweep may have been under way, or a packet in flight, when the backend ended. */
#define SWEEPS_BEFORE_REUSE 2

static int compare_services(const void *left, const void *right)
{
	const struct live_service *a = left, *b = right;
	int order = address_compare(&a->vip.address, &b->vip.address);

	order = order ?: a->vip.port - b->vip.port;
	order = order ?: a->protocol - b->protocol;
	return order ?: (int)a->table_size - (int)b->table_size;
}

static struct live_service identity_of(const struct service_config *config)
{
	return (struct live_service){ .vip = config->vip,
				      .protocol = config->protocol,
				      .table_size = config->table_size };
}

struct live_service *service_find(const struct daemon *daemon, const struct service_config *config)
{
	struct live_service key = identity_of(config);
	struct live_service **found = tfind(&key, &daemon->services_by_vip, compare_services);

	return found ? *found : NULL;
}

struct live_service *service_by_id(const struct daemon *daemon, uint32_t id)
{
	return daemon->services_by_id[id % MAX_SERVICE_IDS];
}

struct live_service *service_new(struct daemon *daemon, const struct service_config *config)
{
	uint32_t id = ids_take(&daemon->service_ids, daemon->flows.sweeps);
	struct live_service *service;

	if (!id)
		return NULL;
	service = xcalloc(1, sizeof(*service));
	*service = identity_of(config);
	service->id = id;
	return service;
}

void service_insert(struct daemon *daemon, struct live_service *service)
{
	must(tsearch(service, &daemon->services_by_vip, compare_services));
	daemon->services_by_id[service->id] = service;
	TAILQ_INSERT_TAIL(&daemon->services, service, link);
}

void service_remove(struct daemon *daemon, struct live_service *service)
{
	tdelete(service, &daemon->services_by_vip, compare_services);
	daemon->services_by_id[service->id] = NULL;
	TAILQ_REMOVE(&daemon->services, service, link);
}

struct live_backend *backend_new(uint16_t id, const struct address *address)
{
	struct live_backend *backend = xcalloc(1, sizeof(*backend));

	backend->id = id;
	backend->address = *address;
	backend->text = address_text(address);
	return backend;
}

struct revision *revision_allocate(struct live_service *service, size_t room)
{
	struct revision *revision = xcalloc(1, sizeof(*revision) + room * sizeof(struct member));

	revision->service = service;
	return revision;
}

struct member *revision_add(struct revision *revision, struct live_backend *backend)
{
	backend->references++;
	revision->members[revision->count].backend = backend;
	return &revision->members[revision->count++];
}

static int compare_members(const void *left, const void *right)
{
	const struct member *a = *(const struct member *const *)left,
			    *b = *(const struct member *const *)right;

	return address_compare(&a->backend->address, &b->backend->address);
}

struct directory directory_of(struct revision *revision)
{
	struct directory directory = { .count = revision ? revision->count : 0 };

	directory.members = xcalloc(directory.count, sizeof(*directory.members));
	for (size_t i = 0; i < directory.count; i++)
		directory.members[i] = &revision->members[i];
	qsort(directory.members, directory.count, sizeof(*directory.members), compare_members);
	return directory;
}

struct member *directory_find(const struct directory *directory, const struct address *address)
{
	struct live_backend backend = { .address = *address };
	const struct member member = { .backend = &backend }, *key = &member;
	struct member **found =
		bsearch(&key, directory->members, directory->count, sizeof(key), compare_members);

	return found ? *found : NULL;
}

static struct member *add_member(struct daemon *daemon, struct revision *revision,
				 const struct directory *old, const struct address *address)
{
	const struct member *earlier = directory_find(old, address);

	if (earlier)
		return revision_add(revision, earlier->backend);

	uint16_t id = ids_take(&daemon->backend_ids, daemon->flows.sweeps);

	if (!id)
		return NULL;

	struct live_backend *backend = backend_new(id, address);
	const struct counter *counted = counters_of_id(daemon->counters, id);

	backend_begin(daemon->dataplane, id, counted);
	backend->packets = counted->packets;
	return revision_add(revision, backend);
}

static bool add_members(struct daemon *daemon, struct revision *revision)
{
	struct directory old = directory_of(revision->service->revision), own = {};
	const struct service_config *config = revision->config, *staged = revision->staged;
	bool enough = true;

	for (size_t i = 0; enough && i < config->backend_count; i++) {
		struct member *member =
			add_member(daemon, revision, &old, &config->backends[i].address);

		if ((enough = member))
			member->config = &config->backends[i];
	}
	if (staged)
		own = directory_of(revision);
	for (size_t i = 0; enough && staged && i < staged->backend_count; i++) {
		const struct address *address = &staged->backends[i].address;
		struct member *member = directory_find(&own, address)
						?: add_member(daemon, revision, &old, address);

		if ((enough = member))
			member->staged = &staged->backends[i];
	}
	free(old.members);
	free(own.members);
	return enough;
}

/* A backend keeps its verdict when its check changes, and when the daemon does. */
static void watch(struct daemon *daemon, const struct revision *revision, struct member *member)
{
	struct live_backend *backend = member->backend;
	uint8_t flags = daemon->dataplane->shared->backends[backend->id].flags;
	enum health_state verdict = flags & BACKEND_PASSED   ? HEALTH_UP
				    : flags & BACKEND_FAILED ? HEALTH_DOWN
							     : HEALTH_PENDING;

	if (!backend->hop)
		backend->hop = net_watch(daemon->net, &backend->address);
	if (revision->config->health.type)
		member->check = health_watch(daemon->health, revision->config, &backend->address,
					     backend->id, verdict);
}

struct revision *revision_new(struct daemon *daemon, struct live_service *service,
			      struct service_config *config, struct service_config *staged,
			      bool dry_run, struct error *err)
{
	struct revision *revision = revision_allocate(
		service, config->backend_count + (staged ? staged->backend_count : 0));

	revision->config = service_config_hold(config);
	revision->staged = staged ? service_config_hold(staged) : NULL;
	if (config->health.type && health_prepare(daemon->health, config, err))
		goto failed;
	if (!add_members(daemon, revision)) {
		failf(err,
		      "old and new backends together would be more than %d; remove some first, and add the others a few seconds later",
		      SLOT_RECORD - 1);
		goto failed;
	}
	for (size_t i = 0; !dry_run && i < revision->count; i++)
		watch(daemon, revision, &revision->members[i]);
	return revision;

failed:
	revision_free(daemon, revision);
	return NULL;
}

static void release(struct daemon *daemon, struct revision *revision, bool end_backends)
{
	for (size_t i = 0; i < revision->count; i++) {
		struct live_backend *backend = revision->members[i].backend;

		if (revision->members[i].check)
			health_unwatch(daemon->health, revision->members[i].check);
		if (--backend->references)
			continue;
		if (backend->hop)
			net_unwatch(daemon->net, backend->hop);
		if (end_backends) {
			backend_end(daemon->dataplane->shared, backend->id);
			daemon->fates[backend->id] = FATE_GONE;
			ids_give(&daemon->backend_ids, backend->id,
				 daemon->flows.sweeps + SWEEPS_BEFORE_REUSE);
		}
		free(backend);
	}
	if (revision->config)
		service_config_release(revision->config);
	if (revision->staged)
		service_config_release(revision->staged);
	free(revision);
}

void revision_free(struct daemon *daemon, struct revision *revision)
{
	if (revision)
		release(daemon, revision, true);
}

void revision_note_traffic(struct daemon *daemon, const struct revision *revision, uint64_t now)
{
	for (size_t i = 0; i < revision->count; i++) {
		struct live_backend *backend = revision->members[i].backend;
		uint64_t packets = counters_of_id(daemon->counters, backend->id)->packets;

		if (packets != backend->packets)
			revision->service->last_packet = now;
		backend->packets = packets;
	}
}

void services_abandon(struct daemon *daemon)
{
	struct live_service *next = TAILQ_FIRST(&daemon->services);

	while (next) {
		struct live_service *service = next;

		next = TAILQ_NEXT(service, link);
		service_remove(daemon, service);
		release(daemon, service->revision, false);
		free(service);
	}
}
