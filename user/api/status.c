#include "api/status.h"

#include <string.h>
#include <xxhash.h>

#include "dataplane/attach.h"
#include "dataplane/counters.h"
#include "dataplane/flows.h"
#include "dataplane/index.h"

static json_t *describe_hop(const struct net *net, const struct backend *backend)
{
	const struct next_hop *hop = backend->hop;
	const struct link *link = net_link_by_index(net, hop->ifindex);

	if (hop->state == NEXT_HOP_LOCAL)
		return json_pack("{sb}", "local", true);
	if (hop->state != NEXT_HOP_READY || !link || backend->published.reach != REACH_YES)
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

static const char *state_of(const struct member *member)
{
	if (!backend_is_sound(&member->backend->published))
		return "down";
	return takes_new_flows(member->config) ? "up" : "draining";
}

/* It shows what packets follow, and not what a table is being built for. */
static json_t *describe_backend(const struct api_parts *parts, const struct member *member)
{
	static const char *const verdicts[] = {
		[VERDICT_PENDING] = "pending", [VERDICT_PASSED] = "up", [VERDICT_FAILED] = "down"
	};
	static const char *const claims[BACKEND_STATES] = { [BACKEND_SUSPECT] = "suspect",
							    [BACKEND_IN_GRACE] = "grace",
							    [BACKEND_IN_OUTAGE] = "outage" };
	const struct backend *backend = member->backend;
	struct traffic counted = counters_of_backend(parts->dataplane, backend->id);
	char *problem = observer_problem(member, &backend->published);
	json_t *description = json_pack(
		"{ss ss si sb ss so? ss? ss? sI sI sI sI so}", "address", backend->text.s, "name",
		member->config->name ?: backend->text.s, "weight", member->config->weight, "drain",
		member->config->drain, "state", state_of(member), "reason",
		problem ? json_string(problem) : NULL, "claim", claims[backend->published.state],
		"health", member->check ? verdicts[backend->published.verdict] : NULL, "slots",
		(json_int_t)backend->slots, "flows",
		(json_int_t)flows_used_by_backend(parts->dataplane)[backend->id], "packets",
		(json_int_t)counted.packets, "bytes", (json_int_t)counted.bytes, "next_hop",
		describe_hop(parts->net, backend));

	free(problem);
	return description;
}

/* Balancers of every release must agree on it. */
static json_t *digest_of(const struct pool *pool, const char *hash_seed)
{
	const struct service_config *config = pool->revision->config;
	uint64_t seed[2], vip[2];

	index_seed_words(hash_seed, seed);
	memcpy(vip, config->vip.address.bytes, sizeof(vip));

	const uint64_t parts[] = { pool->digest,
				   seed[0],
				   seed[1],
				   config->table_size,
				   config->hash_source,
				   config->max_load_permille,
				   config->forward,
				   config->forward == FORWARD_GUE ? config->gue_port : 0,
				   config->protocol,
				   config->vip.port,
				   vip[0],
				   vip[1] };

	return json_sprintf("%016llx", (unsigned long long)XXH64(parts, sizeof(parts), 0));
}

static int overhead_of(const struct service_config *config)
{
	bool ipv6 = false;

	for (size_t i = 0; i < config->backend_count; i++)
		ipv6 |= config->backends[i].address.family == AF_INET6;
	return dataplane_overhead(config->forward, ipv6, config->second_chance);
}

json_t *status_of_service(const struct api_parts *parts, const struct service *service)
{
	const struct pool *pool = service->pool;
	const struct service_config *config = pool->revision->config;
	json_t *backends = json_array();

	for (size_t i = 0; i < config->backend_count; i++)
		json_array_append_new(backends,
				      describe_backend(parts, &pool->revision->members[i]));
	return json_pack(
		"{ss ss so ss ss ss sI ss so sb sb si sI sI sI so}", "name", service->config->name,
		"address", address_text(&config->vip.address).s, "port",
		config->vip.port ? json_integer(config->vip.port) : json_string("any"), "protocol",
		protocol_name(config->protocol), "forward", forward_name(config->forward),
		"algorithm", shunt_algorithm_name(config->algorithm), "table_size",
		(json_int_t)config->table_size, "hash", config->hash_source ? "source" : "flow",
		"digest", digest_of(pool, parts->state->running->hash_seed), "announced",
		service->announced, "all_down", pool->published.condition == POOL_ALL_DOWN,
		"tunnel_overhead", overhead_of(config), "handover_slots",
		(json_int_t)pool->slots.handovers, "second_chance_slots",
		(json_int_t)pool->slots.second_chance, "rebuilds", (json_int_t)pool->rebuilds,
		"backends", backends);
}

static json_t *describe_interfaces(const struct api_parts *parts)
{
	json_t *interfaces = json_array();

	for (size_t i = 0; i < parts->interfaces->count; i++) {
		const struct interface *interface = &parts->interfaces->all[i];
		const struct link *link = net_link_by_index(parts->net, interface->ifindex);
		struct attachment attachment = attachment_of(interface->ifindex);
		bool ours = attachment.program_id == dataplane_program_id(parts->dataplane);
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

static json_t *describe_counts(const struct named_count *counts)
{
	json_t *object = json_object();

	for (; counts->name; counts++)
		json_object_set_new(object, counts->name, json_integer(counts->count));
	return object;
}

json_t *status_of_node(const struct api_parts *parts)
{
	const struct state *state = parts->state;
	uint32_t table = state->running->announce_table;
	struct program_counts counted = counters_of_program(parts->dataplane);

	return json_pack("{ss ss sb so? so s{sI sI sI} so so}", "version", SHUNT_VERSION, "node",
			 state->node_drained ? "drained" : "enabled", "staged",
			 state->staged != NULL, "announce_table",
			 table ? json_integer(table) : NULL, "interfaces",
			 describe_interfaces(parts), "flows", "capacity",
			 (json_int_t)flows_capacity(parts->dataplane), "used",
			 (json_int_t)flows_used(parts->dataplane), "overflows",
			 (json_int_t)counted.overflows, "drops", describe_counts(counted.drops),
			 "events", describe_counts(counted.events));
}

json_t *status_of_endpoint(const struct endpoint *endpoint)
{
	return json_string(endpoint->port ? endpoint_text(endpoint).s
					  : address_text(&endpoint->address).s);
}

const struct service *status_find_service(const struct api_parts *parts, const char *name,
					  struct error *err)
{
	const struct config *running = parts->state->running;

	if (config_find_service(running, name))
		return &parts->model->services[config_service_position(running, name)];
	failf(err, "there is no service '%.255s'; `shunt status` lists them", name);
	return NULL;
}

int status_of_sampled_backend(void *context, const char *name, const char *backend,
			      struct sampled_backend *found, struct error *err)
{
	const struct api_parts *parts = context;
	const struct service *service = status_find_service(parts, name, err);

	if (!service)
		return -1;

	const struct revision *revision = service->pool->revision;
	const struct backend_config *wanted =
		service_config_find_backend(revision->config, backend);

	if (!wanted)
		return failf(
			err,
			"service %s has no backend '%.255s'; `shunt status` lists its backends",
			name, backend);

	const struct member *member = &revision->members[wanted - revision->config->backends];

	counters_refresh(parts->dataplane);
	found->id = member->backend->id;
	found->packets = counters_of_backend(parts->dataplane, found->id).packets;
	found->state = state_of(member);
	return 0;
}
