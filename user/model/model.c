#include "model/model.h"

#include <string.h>

/* A sweep may have been under way, or a packet in flight, when the id's holder ended. */
#define SWEEPS_BEFORE_REUSE 2
/* A longer gap between two calls of model_wake() means that the daemon was not running. */
#define PAUSE_MS 1500

struct model *model_new(uint64_t now)
{
	struct model *model = xcalloc(1, sizeof(*model));

	ids_init(&model->pool_ids, POOL_ID_LIMIT);
	ids_init(&model->backend_ids, BACKEND_ID_LIMIT);
	model->last_awake = model->watching_since = model->ageing_from = now;
	return model;
}

void model_abandon(struct model *model)
{
	for (size_t i = 0; i < model->service_count; i++) {
		struct pool *pool = model->services[i].pool;

		model->pools[pool->id] = NULL;
		list_add(&model->spent, pool->revision);
		free(pool);
	}
	model->service_count = 0;
}

void model_free(struct model *model)
{
	model_abandon(model);
	for (size_t i = 0; i < model->spent.count; i++)
		revision_free(model, model->spent.items[i]);
	ids_clear(&model->pool_ids);
	ids_clear(&model->backend_ids);
	list_clear(&model->spent);
	free(model->services);
	free(model->loans);
	free(model->unlisted);
	free(model);
}

void model_wake(struct model *model, uint64_t now)
{
	if (now > model->last_awake + PAUSE_MS)
		model->watching_since = now;
	model->last_awake = now;
}

struct pool *model_pool(const struct model *model, uint32_t id)
{
	return id < POOL_ID_LIMIT ? model->pools[id] : NULL;
}

void model_free_pool_id(struct model *model, uint32_t id)
{
	ids_give(&model->pool_ids, id, model->sweeps + 1);
}

void model_unlist(struct model *model, uint32_t pool_id)
{
	model->unlisted =
		xreallocarray(model->unlisted, model->unlisted_count + 1, sizeof(pool_id));
	model->unlisted[model->unlisted_count++] = pool_id;
}

/* The loans are in the order of their backends. */
static size_t loan_position(const struct model *model, uint16_t backend)
{
	size_t low = 0, high = model->loan_count;

	while (low < high) {
		size_t middle = (low + high) / 2;

		if (model->loans[middle].backend < backend)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

struct loan *model_loan(const struct model *model, uint16_t backend)
{
	size_t at = loan_position(model, backend);

	return at < model->loan_count && model->loans[at].backend == backend ? &model->loans[at]
									     : NULL;
}

struct loan *model_lend(struct model *model, uint16_t backend, uint32_t idle_timeout_ms)
{
	struct loan *loan = model_loan(model, backend);

	if (!loan) {
		size_t at = loan_position(model, backend);

		model->loans = xreallocarray(model->loans, ++model->loan_count, sizeof(*loan));
		loan = &model->loans[at];
		memmove(loan + 1, loan, (model->loan_count - 1 - at) * sizeof(*loan));
		*loan = (struct loan){ .backend = backend };
	}
	loan->idle_timeout_ms = MAX(loan->idle_timeout_ms, idle_timeout_ms);
	loan->sweeps = model->sweeps;
	return loan;
}

void model_free_backend_id(struct model *model, uint16_t id)
{
	struct loan *loan = model_loan(model, id);

	if (loan)
		loan->ended = true;
	else
		ids_give(&model->backend_ids, id, model->sweeps + SWEEPS_BEFORE_REUSE);
}

static int compare_services(const void *left, const void *right)
{
	const struct service *a = *(struct service *const *)left,
			     *b = *(struct service *const *)right;
	int order = address_compare(&a->vip.address, &b->vip.address);

	order = order ?: a->vip.port - b->vip.port;
	return order ?: a->protocol - b->protocol;
}

struct service_directory service_directory(struct service *services, size_t count)
{
	struct service_directory directory = { xcalloc(count, sizeof(*directory.services)), count };

	for (size_t i = 0; i < count; i++)
		directory.services[i] = &services[i];
	qsort(directory.services, count, sizeof(*directory.services), compare_services);
	return directory;
}

struct service *service_directory_find(const struct service_directory *directory,
				       const struct endpoint *vip, uint8_t protocol)
{
	const struct service wanted = { .vip = *vip, .protocol = protocol }, *key = &wanted;
	struct service **found =
		bsearch(&key, directory->services, directory->count, sizeof(key), compare_services);

	return found ? *found : NULL;
}

static int compare_members(const void *left, const void *right)
{
	const struct member *a = *(const struct member *const *)left,
			    *b = *(const struct member *const *)right;

	return address_compare(&a->backend->address, &b->backend->address);
}

struct member_directory member_directory(const struct revision *revision)
{
	struct member_directory directory = { .count = revision ? revision->count : 0 };

	directory.members = xcalloc(directory.count, sizeof(*directory.members));
	for (size_t i = 0; i < directory.count; i++)
		directory.members[i] = &revision->members[i];
	qsort(directory.members, directory.count, sizeof(*directory.members), compare_members);
	return directory;
}

const struct member *member_directory_find(const struct member_directory *directory,
					   const struct address *address)
{
	struct backend backend = { .address = *address };
	const struct member wanted = { .backend = &backend }, *key = &wanted;
	const struct member **found =
		bsearch(&key, directory->members, directory->count, sizeof(key), compare_members);

	return found ? *found : NULL;
}

struct revision *revision_allocate(struct pool *pool, size_t room)
{
	struct revision *revision = xcalloc(1, sizeof(*revision) + room * sizeof(struct member));

	revision->pool = pool;
	return revision;
}

struct backend *backend_new(uint16_t id, const struct address *address)
{
	struct backend *backend = xcalloc(1, sizeof(*backend));

	backend->id = id;
	backend->address = *address;
	backend->text = address_text(address);
	backend->is_new = true;
	return backend;
}

struct member *revision_add(struct revision *revision, struct backend *backend)
{
	backend->references++;
	revision->members[revision->count].backend = backend;
	return &revision->members[revision->count++];
}

void revision_free(struct model *model, struct revision *revision)
{
	for (size_t i = 0; i < revision->count; i++) {
		struct backend *backend = revision->members[i].backend;

		if (--backend->references)
			continue;
		model_free_backend_id(model, backend->id);
		free(backend);
	}
	if (revision->config)
		service_config_release(revision->config);
	if (revision->staged)
		service_config_release(revision->staged);
	list_clear(&revision->donors);
	free(revision->imported);
	free(revision);
}
