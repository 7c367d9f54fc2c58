#include "daemon/status.h"

#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "daemon/standing.h"
#include "dataplane/attach.h"
#include "dataplane/index.h"

static json_t *describe_hop(const struct daemon *daemon, const struct member *member)
{
	const struct next_hop *hop = member->backend->hop;
	const struct link *link = net_link_by_index(daemon->net, hop->ifindex);

	if (hop->state == NEXT_HOP_LOCAL)
		return json_pack("{sb}", "local", true);
	if (hop->state != NEXT_HOP_READY || !link || !(member->standing & STANDING_REACHABLE))
		return json_null();

	json_t *vlans = json_array();

	for (int i = 0; i < hop->vlan_count; i++)
		json_array_append_new(vlans, json_integer(hop->vlans[i].id));
	return json_pack("{so? so sI ss so}", "interface", json_string(link->name), "mac",
			 json_sprintf("%02x:%02x:%02x:%02x:%02x:%02x", hop->mac[0], hop->mac[1],
				      hop->mac[2], hop->mac[3], hop->mac[4], hop->mac[5]),
			 "mtu", (json_int_t)hop->mtu, "source", address_text(&hop->source).s,
			 "vlans", vlans);
}

static const char *state_of(const struct member *member, const char *problem)
{
	if (problem)
		return "down";
	return member->config->drain || !member->config->weight ? "draining" : "up";
}

int status_of_sampled_backend(void *context, const char *name, const char *backend,
			      struct sampled_backend *found, struct error *err)
{
	struct daemon *daemon = context;
	const struct service_config *config = config_find_service(daemon->state.running, name);
	const struct live_service *service = config ? service_find(daemon, config) : NULL;

	if (!service)
		return failf(err, "there is no service '%.255s'; `shunt status` lists them", name);

	const struct backend_config *wanted =
		service_config_find_backend(service->revision->config, backend);

	if (!wanted)
		return failf(
			err,
			"service %s has no backend '%.255s'; `shunt status` lists its backends",
			name, backend);

	struct member member =
		service->revision->members[wanted - service->revision->config->backends];

	if (!service->cut_off)
		member.standing = member.backend->standing;

	char *problem = standing_problem(&member);

	counters_refresh(daemon->counters);
	found->id = member.backend->id;
	found->packets = counters_of_backend(daemon->counters, found->id).packets;
	found->state = state_of(&member, problem);
	free(problem);
	return 0;
}

static json_t *describe_backend(struct daemon *daemon, const struct live_service *service,
				struct member member)
{
	const struct live_backend *backend = member.backend;
	struct counter counted = counters_of_backend(daemon->counters, backend->id);

	/* What packets follow, not what a table is being built for. */
	if (!service->cut_off)
		member.standing = backend->standing;

	char *problem = standing_problem(&member);
	const char *state = state_of(&member, problem);
	const char *health = member.standing & STANDING_PASSED	 ? "up"
			     : member.standing & STANDING_FAILED ? "down"
								 : "pending";
	json_t *description =
		json_pack("{ss ss si sb ss so? ss? sI sI sI sI so}", "address", backend->text.s,
			  "name", member.config->name ?: backend->text.s, "weight",
			  member.config->weight, "drain", member.config->drain, "state", state,
			  "reason", problem ? json_string(problem) : NULL, "health",
			  member.check ? health : NULL, "slots", (json_int_t)backend->slots,
			  "flows", (json_int_t)daemon->flows.used_of[backend->id], "packets",
			  (json_int_t)counted.packets, "bytes", (json_int_t)counted.bytes,
			  "next_hop", describe_hop(daemon, &member));

	free(problem);
	return description;
}

static json_t *digest_of(const struct daemon *daemon, const struct live_service *service)
{
	const struct service_config *config = service->revision->config;
	const struct seed seed = seed_of(daemon->state.running->hash_seed);
	const uint64_t parts[] = { service->digest,
				   seed.first,
				   seed.last,
				   config->table_size,
				   config->hash_source,
				   config->max_load_permille,
				   config->forward,
				   config->forward == FORWARD_GUE ? config->gue_port : 0,
				   config->protocol,
				   config->vip.port,
				   ip_of(&config->vip.address).half[0],
				   ip_of(&config->vip.address).half[1] };

	return json_sprintf("%016llx", (unsigned long long)XXH64(parts, sizeof(parts), 0));
}

static int overhead_of(const struct service_config *config)
{
	bool ipv6 = false;

	for (size_t i = 0; i < config->backend_count; i++)
		ipv6 |= config->backends[i].address.family == AF_INET6;
	return tunnel_size(config->forward, ipv6) +
	       (config->second_chance ? sizeof(struct gue_hops) + GUE_MAX_HOPS * (ipv6 ? 16 : 4)
				      : 0);
}

json_t *status_of_service(struct daemon *daemon, const struct live_service *service)
{
	const struct service_config *config = service->revision->config;
	json_t *backends = json_array();

	for (size_t i = 0; i < config->backend_count; i++)
		json_array_append_new(
			backends, describe_backend(daemon, service, service->revision->members[i]));
	return json_pack(
		"{ss ss so ss ss ss sI ss so sb sb si sI sI sI so}", "name", config->name,
		"address", address_text(&config->vip.address).s, "port",
		config->vip.port ? json_integer(config->vip.port) : json_string("any"), "protocol",
		protocol_name(config->protocol), "forward", forward_name(config->forward),
		"algorithm", shunt_algorithm_name(config->algorithm), "table_size",
		(json_int_t)config->table_size, "hash", config->hash_source ? "source" : "flow",
		"digest", digest_of(daemon, service), "announced", service->announced, "all_down",
		service->all_down, "tunnel_overhead", overhead_of(config), "handover_slots",
		(json_int_t)service->slots.handovers, "second_chance_slots",
		(json_int_t)service->slots.others, "rebuilds", (json_int_t)service->rebuilds,
		"backends", backends);
}

static json_t *describe_interfaces(const struct daemon *daemon)
{
	json_t *interfaces = json_array();

	for (const struct interface *interface = daemon->interfaces;
	     interface < daemon->interfaces + daemon->interface_count; interface++) {
		const struct link *link = net_link_by_index(daemon->net, interface->ifindex);
		struct attachment attachment = attachment_of(interface->ifindex);
		bool ours = attachment.program_id == daemon->dataplane->program_id;
		const char *mode = !link		? "missing"
				   : !ours		? "detached"
				   : attachment.generic ? "generic"
							: "native";

		json_array_append_new(interfaces,
				      json_pack("{ss ss sI sb}", "name", interface->name, "mode",
						mode, "prog_id",
						(json_int_t)(ours ? attachment.program_id : 0),
						"up", link && link->up));
	}
	return interfaces;
}

json_t *status_of_node(const struct daemon *daemon)
{
	const struct config *config = daemon->state.running;
	struct cpu_state counted = counters_of_program(daemon->dataplane);
	json_t *drops = json_object(), *events = json_object();

#define X(id, name, meaning) \
	json_object_set_new(drops, name, json_integer(counted.drops[DROP_##id]));
	DROP_REASONS(X)
#undef X
#define X(id, name) json_object_set_new(events, name, json_integer(counted.events[EVENT_##id]));
	EVENTS(X)
#undef X
	return json_pack("{ss ss sb so? so s{sI sI sI} so so}", "version", SHUNT_VERSION, "node",
			 daemon->state.node_drained ? "drained" : "enabled", "staged",
			 daemon->state.staged != NULL, "announce_table",
			 config->announce_table ? json_integer(config->announce_table) : NULL,
			 "interfaces", describe_interfaces(daemon), "flows", "capacity",
			 (json_int_t)flows_capacity(&daemon->flows), "used",
			 (json_int_t)daemon->flows.used, "overflows", (json_int_t)counted.overflows,
			 "drops", drops, "events", events);
}
