#include "dataplane/index.h"

#include <string.h>
#include <xxhash.h>

#include "dataplane/internal.h"

_Static_assert(2 * CONFIG_MAX_SERVICES < INDEX_ENTRIES, "each service may have a VIP of its own");

static struct seed seed_of(const char *text)
{
	return (struct seed){ XXH64(text, strlen(text), 0), XXH64(text, strlen(text), 1) };
}

void index_seed_words(const char *text, uint64_t words[2])
{
	struct seed seed = seed_of(text);

	words[0] = seed.first;
	words[1] = seed.last;
}

static uint16_t flags_of(const struct service_rule *service)
{
	return (service->traits.hash_source ? SERVICE_HASH_SOURCE : 0) |
	       (service->traits.tracked ? SERVICE_TRACKED : 0) |
	       (service->traits.second_chance ? SERVICE_SECOND_CHANCE : 0) |
	       (service->local ? VIP_IS_LOCAL : 0);
}

/* Returns the new entry's number, or 0 if its chain would be longer than a packet follows. */
static uint16_t insert(struct index *index, uint16_t *used, struct index_entry entry, bool ipv6)
{
	uint16_t *link = &index->heads[index_head(index, &entry.address, ipv6, entry.match)];

	for (int length = 1; *link; link = &index->entries[*link].next)
		if (++length > INDEX_MAX_CHAIN)
			return 0;
	index->entries[++*used] = entry;
	return *link = *used;
}

static bool add_service(struct index *index, uint16_t *used, const struct service_rule *service)
{
	bool ipv6 = service->vip.address.family == AF_INET6;
	struct flow flow = { .vip = ip_of(&service->vip.address), .ipv6 = ipv6 };
	uint16_t flags = (service->protocol == IPPROTO_TCP ? VIP_HAS_TCP : VIP_HAS_UDP) |
			 (service->local ? VIP_IS_LOCAL : 0);
	struct index_entry entry = {
		.address = flow.vip,
		.match = index_match(ipv6, service->protocol, htons(service->vip.port)),
		.table_size = service->table_size,
		.id = service->pool,
		.flags = flags_of(service),
	};
	uint16_t at = insert(index, used, entry, ipv6);
	struct index_entry *vip = (struct index_entry *)find_vip(index, &flow);

	if (vip) {
		vip->flags |= flags;
		vip->id = 0;
		return at;
	}
	entry = (struct index_entry){
		.address = flow.vip, .match = index_match(ipv6, 0, 0), .id = at, .flags = flags
	};
	return at && insert(index, used, entry, ipv6);
}

static bool lay_out(struct index *index, const struct service_rule *services, size_t count)
{
	uint16_t used = 0;

	for (size_t i = 0; i < count; i++)
		if (!add_service(index, &used, &services[i]))
			return false;
	return true;
}

bool index_switch(struct shared *shared, const struct service_rule *services, size_t count,
		  const char *seed)
{
	uint32_t idle = ~shared->active_index & 1;
	struct index *index = &shared->indexes[idle];
	uint64_t attempt = 0;

	/* The heads are at most a quarter full, so the first multiplier nearly always does. */
	do {
		memset(index, 0, sizeof(*index));
		index->seed = seed_of(seed);
		index->multiplier = mix(mix(++attempt)) | 1;
	} while (!lay_out(index, services, count));
	if (!memcmp(index, &shared->indexes[!idle], sizeof(*index)))
		return false;
	__atomic_store_n(&shared->active_index, idle, __ATOMIC_RELEASE);
	return true;
}

void index_publish(struct dataplane *dataplane, const struct service_rule *services, size_t count,
		   const char *seed)
{
	index_wait(dataplane);
	dataplane->idle_index_is_free = !index_switch(dataplane->shared, services, count, seed);
}

void index_wait(struct dataplane *dataplane)
{
	if (!dataplane->idle_index_is_free)
		wait_for_packets(dataplane);
}

void index_find_services(const struct shared *shared, struct found *found)
{
	const struct index *index = &shared->indexes[shared->active_index & 1];

	found->services = xcalloc(INDEX_ENTRIES, sizeof(*found->services));
	for (size_t i = 1; i < INDEX_ENTRIES; i++) {
		const struct index_entry *entry = &index->entries[i];
		uint8_t protocol = entry->match >> 16;

		if (protocol)
			found->services[found->service_count++] = (struct service_rule){
				.vip = { address_of(&entry->address, entry->match >> 24),
					 ntohs(entry->match) },
				.protocol = protocol,
				.local = entry->flags & VIP_IS_LOCAL,
				.traits = { entry->flags & SERVICE_HASH_SOURCE,
					    entry->flags & SERVICE_TRACKED,
					    entry->flags & SERVICE_SECOND_CHANCE },
				.pool = entry->id % MAX_SERVICE_IDS,
				.table_size = entry->table_size,
			};
	}
}

uint32_t index_search(const struct shared *shared, const struct endpoint *client,
		      const struct endpoint *vip, uint8_t protocol, uint32_t *slot)
{
	const struct index *index = &shared->indexes[shared->active_index & 1];
	struct flow flow = {
		.client = ip_of(&client->address),
		.vip = ip_of(&vip->address),
		.ports = htons(client->port) | (uint32_t)htons(vip->port) << 16,
		.protocol = protocol,
		.ipv6 = vip->address.family == AF_INET6,
	};
	const struct index_entry *service = find_service(index, &flow);

	if (!service)
		return 0;
	*slot = flow_slot(flow_hash(&flow, service->flags & SERVICE_HASH_SOURCE, &index->seed),
			  service->table_size);
	return service->id;
}

uint32_t index_locate(const struct dataplane *dataplane, const struct endpoint *client,
		      const struct endpoint *vip, uint8_t protocol, uint32_t *slot)
{
	return index_search(dataplane->shared, client, vip, protocol, slot);
}
