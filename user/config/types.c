#include "config/types.h"

#include <stdlib.h>
#include <string.h>

#include "config/keys.h"

#define BYTES_PER_SLOT 2

struct config *config_clone(const struct config *config)
{
	struct config *clone = xcalloc(1, sizeof(*clone));

	*clone = *config;
	section_unshare(&top_section, clone);
	clone->services = xcalloc(config->service_count, sizeof(void *));
	for (size_t i = 0; i < config->service_count; i++)
		clone->services[i] = service_config_hold(config->services[i]);
	return clone;
}

void config_free(struct config *config)
{
	if (!config)
		return;
	for (size_t i = 0; i < config->service_count; i++)
		service_config_release(config->services[i]);
	section_free(&top_section, config);
	free(config->services);
	free(config);
}

size_t config_service_position(const struct config *config, const char *name)
{
	size_t low = 0, high = config->service_count;

	while (low < high) {
		size_t middle = (low + high) / 2;

		if (strcmp(config->services[middle]->name, name) < 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

struct service_config *config_find_service(const struct config *config, const char *name)
{
	size_t at = config_service_position(config, name);

	if (at == config->service_count || strcmp(config->services[at]->name, name) != 0)
		return NULL;
	return config->services[at];
}

bool config_equal(const struct config *a, const struct config *b)
{
	if (memcmp(a->interfaces, b->interfaces, sizeof(a->interfaces)) != 0 ||
	    section_compare(&top_section, a, b) || a->service_count != b->service_count)
		return false;
	for (size_t i = 0; i < a->service_count; i++)
		if (!service_config_equal(a->services[i], b->services[i]))
			return false;
	return true;
}

uint64_t config_table_memory(const struct config *config)
{
	uint64_t slots = 0;

	for (size_t i = 0; i < config->service_count; i++)
		slots += config->services[i]->table_size;
	return slots * BYTES_PER_SLOT;
}

void config_share_services(struct config *next, const struct config *running)
{
	for (size_t i = 0; i < next->service_count; i++) {
		struct service_config *own = next->services[i];
		struct service_config *old = config_find_service(running, own->name);

		if (old && service_config_equal(own, old)) {
			next->services[i] = service_config_hold(old);
			service_config_release(own);
		}
	}
}

struct service_config *service_config_hold(struct service_config *service)
{
	service->references++;
	return service;
}

void service_config_release(struct service_config *service)
{
	if (!service || --service->references)
		return;
	for (size_t i = 0; i < service->backend_count; i++)
		section_free(&backend_section, &service->backends[i]);
	section_free(&service_section, service);
	free(service->backends);
	free(service->name);
	free(service->saved);
	free(service);
}

struct service_config *service_config_copy(const struct service_config *service)
{
	struct service_config *copy = xcalloc(1, sizeof(*copy));

	*copy = *service;
	copy->references = 1;
	copy->saved = NULL;
	copy->name = xstrdup(service->name);
	section_unshare(&service_section, copy);
	copy->backends = xcalloc(service->backend_count + 1, sizeof(*copy->backends));
	for (size_t i = 0; i < service->backend_count; i++) {
		copy->backends[i] = service->backends[i];
		section_unshare(&backend_section, &copy->backends[i]);
	}
	return copy;
}

bool service_config_equal(const struct service_config *a, const struct service_config *b)
{
	if (a == b)
		return true;
	if (strcmp(a->name, b->name) != 0 || a->backend_count != b->backend_count ||
	    section_compare(&service_section, a, b))
		return false;
	for (size_t i = 0; i < a->backend_count; i++)
		if (section_compare(&backend_section, &a->backends[i], &b->backends[i]))
			return false;
	return true;
}

const char *backend_config_name(const struct backend_config *backend, struct address_text *buffer)
{
	if (backend->name)
		return backend->name;
	*buffer = address_text(&backend->address);
	return buffer->s;
}

struct backend_config *service_config_find_backend(const struct service_config *service,
						   const char *text)
{
	struct backend_config *named = NULL;
	struct address address;
	bool is_address = !address_parse_unmapped(text, &address, &(struct error){});

	for (size_t i = 0; i < service->backend_count; i++) {
		struct backend_config *backend = &service->backends[i];

		if (is_address && !address_compare(&backend->address, &address))
			return backend;
		if (backend->name && !strcmp(backend->name, text))
			named = backend;
	}
	return named;
}

static int compare_backends(const void *left, const void *right)
{
	const struct backend_config *a = *(const struct backend_config *const *)left;
	const struct backend_config *b = *(const struct backend_config *const *)right;

	return address_compare(&a->address, &b->address) ?: (a > b) - (a < b);
}

const struct backend_config **service_config_by_address(const struct service_config *service)
{
	const struct backend_config **sorted = xcalloc(service->backend_count, sizeof(void *));

	for (size_t i = 0; i < service->backend_count; i++)
		sorted[i] = &service->backends[i];
	qsort(sorted, service->backend_count, sizeof(void *), compare_backends);
	return sorted;
}

int service_config_compare_vip(const struct service_config *a, const struct service_config *b)
{
	return address_compare(&a->vip.address, &b->vip.address)
		       ?: (a->vip.port << 8 | a->protocol) - (b->vip.port << 8 | b->protocol);
}

static int compare_services(const void *a, const void *b)
{
	return service_config_compare_vip(*(const struct service_config *const *)a,
					  *(const struct service_config *const *)b);
}

const struct service_config **config_by_vip(const struct config *config)
{
	const struct service_config **sorted = xcalloc(config->service_count, sizeof(void *));

	for (size_t i = 0; i < config->service_count; i++)
		sorted[i] = config->services[i];
	qsort(sorted, config->service_count, sizeof(void *), compare_services);
	return sorted;
}

void health_config_copy(struct health_config *to, const struct health_config *from)
{
	*to = *from;
	section_unshare(&health_section, to);
}

void health_config_clear(struct health_config *health)
{
	section_free(&health_section, health);
	*health = (struct health_config){ 0 };
}

int health_config_compare(const struct health_config *a, const struct health_config *b)
{
	return section_compare(&health_section, a, b);
}

const char *forward_name(enum forward forward)
{
	static const char *const names[] = { [FORWARD_L2] = "l2",
					     [FORWARD_IPIP] = "ipip",
					     [FORWARD_GUE] = "gue",
					     [FORWARD_GRE] = "gre" };

	return names[forward];
}
