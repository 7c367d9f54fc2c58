#include "config/validate.h"

#include <linux/rtnetlink.h>
#include <stdlib.h>
#include <string.h>

#include "config/size.h"

static int fail_at_key(struct error_place *place, const char *key, const char *text,
		       struct error *err)
{
	place->key = key;
	return failf(err, "%s", text);
}

static int validate_options(const struct service_config *service, struct error_place *place,
			    struct error *err)
{
	if (service->max_load_permille && !service->handover)
		return fail_at_key(
			place, "max-load",
			"max-load needs the flow entries that 'handover: false' turns off; remove one of the two",
			err);
	if (!service->second_chance)
		return 0;
	if (service->forward != FORWARD_GUE)
		return fail_at_key(
			place, "second-chance",
			"second-chance names earlier owners in the GUE header; set 'forward: gue'",
			err);
	if (service->protocol != IPPROTO_TCP)
		return fail_at_key(
			place, "second-chance",
			"second-chance is for tcp, since a backend cannot tell whose a udp packet is; remove it",
			err);
	if (!service->handover)
		return fail_at_key(
			place, "second-chance",
			"second-chance works on slots in handover, which 'handover: false' turns off; remove one of the two",
			err);
	return 0;
}

static int validate_health(const struct service_config *service, struct error_place *place,
			   struct error *err)
{
	const struct health_config *health = &service->health;
	uint8_t protocol = health->type == HEALTH_UDP ? IPPROTO_UDP : IPPROTO_TCP;

	place->key = "health";
	if (health->type == HEALTH_NONE)
		return 0;
	if (!health->port && !service->vip.port)
		return failf(
			err,
			"with 'port: any' the health check has no port to probe; give health a 'port'");
	if (health->via_vip && protocol != service->protocol)
		return failf(
			err,
			"'via: vip' probes the service itself, which is %s, and this check uses %s; change its type, or use 'via: backend'",
			protocol_name(service->protocol), protocol_name(protocol));
	if (health->via_vip && health->port && service->vip.port &&
	    health->port != service->vip.port)
		return failf(
			err,
			"'via: vip' probes the service itself, which is on port %u, not %u; remove the check's port, or use 'via: backend'",
			service->vip.port, health->port);
	return 0;
}

static int validate_addresses(const struct service_config *service, struct error_place *place,
			      struct error *err)
{
	const struct backend_config **sorted = service_config_by_address(service);
	int result = 0;

	place->key = NULL;
	for (size_t i = 0; i < service->backend_count && !result; i++) {
		const struct address *address = &sorted[i]->address;

		place->backend = sorted[i] - service->backends;
		if (i && !address_compare(address, &sorted[i - 1]->address))
			result = failf(
				err,
				"duplicate backend %s: it is already in the service; for a larger share, raise its weight",
				address_text(address).s);
		else if (!address_compare(address, &service->vip.address))
			result = failf(
				err,
				"backend %s is the service's own address; give the address that only that backend has",
				address_text(address).s);
		else if (service->second_chance &&
			 address->family != service->backends->address.family)
			result = failf(
				err,
				"second-chance needs backends of one address family, and %s differs from %s",
				address_text(address).s,
				address_text(&service->backends->address).s);
	}
	free(sorted);
	return result;
}

static int compare_names(const void *left, const void *right)
{
	const struct shunt_node *a = *(const struct shunt_node *const *)left;
	const struct shunt_node *b = *(const struct shunt_node *const *)right;

	return strcmp(a->name, b->name) ?: (a > b) - (a < b);
}

static int validate_names(const struct shunt_node *nodes, size_t count, struct error_place *place,
			  struct error *err)
{
	const struct shunt_node **sorted = xcalloc(count, sizeof(void *));
	int result = 0;

	for (size_t i = 0; i < count; i++)
		sorted[i] = &nodes[i];
	qsort(sorted, count, sizeof(void *), compare_names);
	for (size_t i = 1; i < count && !result; i++) {
		*place = (struct error_place){ .backend = sorted[i] - nodes };
		if (!strcmp(sorted[i]->name, sorted[i - 1]->name))
			result = failf(
				err,
				"duplicate backend name '%s': it is already in the service; choose another",
				sorted[i]->name);
	}
	free(sorted);
	return result;
}

/* Drained and failed backends are included, so that the table can be built whichever are in use. */
static int validate_table(const struct service_config *service, const struct shunt_node *nodes,
			  struct error_place *place, struct error *err)
{
	struct shunt_options options = { .algorithm = service->algorithm,
					 .size = service->table_size };
	struct shunt_error error;

	place->key = "table-size";
	if (shunt_check_table(nodes, service->backend_count, &options, &error))
		return failf(err, "%s", error.message);
	return 0;
}

int validate_service(const struct service_config *service, struct error_place *place,
		     struct error *err)
{
	size_t count = service->backend_count;
	struct shunt_node *nodes = xcalloc(count, sizeof(*nodes));
	struct address_text *buffers = xcalloc(count, sizeof(*buffers));
	bool named = false; /* otherwise the names are the addresses, which differ */

	for (size_t i = 0; i < count; i++) {
		named |= service->backends[i].name != NULL;
		nodes[i].name = backend_config_name(&service->backends[i], &buffers[i]);
		nodes[i].weight = service->backends[i].weight;
	}

	bool failed = validate_options(service, place, err) ||
		      validate_health(service, place, err) ||
		      validate_addresses(service, place, err) ||
		      (named && validate_names(nodes, count, place, err)) ||
		      validate_table(service, nodes, place, err);

	free(buffers);
	free(nodes);
	return failed ? -1 : 0;
}

int validate_vips_differ(const struct service_config *service, const struct service_config *earlier,
			 struct error *err)
{
	if (service_config_compare_vip(service, earlier))
		return 0;
	return failf(
		err,
		"duplicate service: %s is on %s/%s, which service %s already has; change its address, port or protocol",
		service->name, endpoint_text(&service->vip).s, protocol_name(service->protocol),
		earlier->name);
}

int validate_service_count(size_t count, struct error *err)
{
	if (count <= CONFIG_MAX_SERVICES)
		return 0;
	return failf(err, "too many services: the limit is %d", CONFIG_MAX_SERVICES);
}

int validate_backend_count(size_t in_service, size_t in_all, struct error *err)
{
	if (in_service > SERVICE_MAX_BACKENDS)
		return failf(err, "too many backends: the limit is %d in one service",
			     SERVICE_MAX_BACKENDS);
	if (in_all > CONFIG_MAX_BACKENDS)
		return failf(err, "too many backends: the limit is %d over all services",
			     CONFIG_MAX_BACKENDS);
	return 0;
}

int validate_table_memory(const struct config *config, struct error *err)
{
	uint64_t total = config_table_memory(config);

	if (total <= config->max_table_memory)
		return 0;
	return failf(
		err,
		"the services' tables need %s of memory in all, and the limit is %s; lower their table-size, or raise the top-level key max-table-memory",
		size_text_rounded_up(total).s, size_text(config->max_table_memory).s);
}

int validate_announce_table(uint32_t table, struct error *err)
{
	if (table < RT_TABLE_DEFAULT || table > RT_TABLE_LOCAL)
		return 0;
	return failf(
		err,
		"announce: table %u is one that the kernel routes by; give one of its own, such as 100",
		table);
}
