/* The packet rules of docs/how-it-works.md, over plain tables in place of the maps. */
#include <string.h>

#include "simulation.h"

struct kernel_backend {
	struct backend_rule rule;
	bool exists, heir;
	uint32_t loan_timeout_ms;
	uint64_t packets;
};

struct entry {
	uint16_t backend; /* 0: none */
	enum flow_state state;
	bool touched;
	uint32_t since;
};

static struct {
	struct service_rule *services;
	size_t service_count;
	uint32_t table_pools[MAX_POOLS];
	struct table tables[MAX_POOLS];
	struct entry entries[FLOWS];
	uint64_t drops;
	uint16_t highest_id;
	struct kernel_backend backends[BACKEND_ID_LIMIT];
} kernel;

void kernel_reset(void)
{
	free(kernel.services);
	for (int i = 0; i < MAX_POOLS; i++)
		table_clear(&kernel.tables[i]);
	memset(&kernel, 0, (char *)&kernel.backends[kernel.highest_id + 1] - (char *)&kernel);
}

/* With pool 0, a free place. */
static struct table *table_of(uint32_t pool)
{
	for (int i = 0; i < MAX_POOLS; i++)
		if (kernel.table_pools[i] == pool)
			return &kernel.tables[i];
	return NULL;
}

static struct slot *slot_in(const struct table *table, uint32_t number)
{
	for (size_t i = 0; table && i < table->slot_count; i++)
		if (table->slots[i].number == number)
			return &table->slots[i];
	return NULL;
}

static const struct service_rule *find_service(const struct packet *packet)
{
	const struct service_rule *any = NULL;

	for (size_t i = 0; i < kernel.service_count; i++) {
		const struct service_rule *service = &kernel.services[i];

		if (service->protocol == packet->protocol && service->vip.port == packet->port)
			return service;
		if (service->protocol == packet->protocol && !service->vip.port)
			any = service;
	}
	return any;
}

static uint16_t heir_of(uint16_t id, uint32_t pool)
{
	for (uint16_t other = 1; other <= kernel.highest_id; other++) {
		const struct kernel_backend *backend = &kernel.backends[other];

		if (backend->heir && backend->rule.pool == pool &&
		    !address_compare(&backend->rule.address, &kernel.backends[id].rule.address))
			return other;
	}
	return 0;
}

static uint16_t follow_entry(const struct packet *packet, uint32_t pool, uint16_t current)
{
	struct entry *entry = &kernel.entries[packet->flow];

	if (entry->backend && kernel.backends[entry->backend].rule.pool != pool)
		entry->backend = heir_of(entry->backend, pool);

	const struct kernel_backend *backend = &kernel.backends[entry->backend];

	/* Every SYN here has a new sequence number. */
	if (!backend->exists || !backend_has_claim(&backend->rule.plan) ||
	    (packet->kind == PACKET_SYN &&
	     (entry->state >= FLOW_CLOSING || (entry->backend != current && !backend->rule.share))))
		entry->backend = 0;
	if (packet->kind != PACKET_SYN && entry->state != FLOW_CLOSING)
		entry->state = packet->kind == PACKET_FIN ? FLOW_CLOSING : FLOW_OPEN;
	entry->touched = true;
	return entry->backend;
}

static uint16_t place(const struct packet *packet, const struct service_rule *service,
		      const struct slot *slot)
{
	uint16_t id = slot->learning ? slot->settled : slot->current;
	uint16_t other = table_of(service->pool)->owners[draw(TABLE_SIZE)];
	bool udp = packet->protocol == IPPROTO_UDP;

	if (id && service->traits.tracked && !slot->learning && kernel.backends[other].rule.share &&
	    !draw(3))
		id = other;
	if (!id || (id == slot->settled && !service->traits.tracked && !udp))
		return id;
	if (packet->finds_no_room)
		return slot->settled;
	kernel.entries[packet->flow] =
		(struct entry){ id, udp ? FLOW_OPEN : FLOW_OPENING, .touched = true };
	return id;
}

static uint16_t pick(const struct packet *packet, const struct service_rule *service)
{
	const struct table *table = table_of(service->pool);
	struct slot *record = slot_in(table, packet->slot);
	uint16_t owner = table->owners[packet->slot];
	struct slot slot = record ? *record : (struct slot){ .current = owner, .settled = owner };

	if (!slot.in_handover && !service->traits.tracked)
		return owner;

	uint16_t id = follow_entry(packet, service->pool, owner);
	bool by_entry = id;

	if (!id)
		id = packet->protocol == IPPROTO_TCP && packet->kind != PACKET_SYN
			     ? slot.settled
			     : place(packet, service, &slot);
	if (record && id && id != owner && !(service->traits.tracked && by_entry))
		record->held = true;
	return id;
}

static void tell_of(const struct packet *packet, const struct service_rule *service,
		    const struct kernel_backend *backend)
{
	static const char *const kinds[] = { "SYN", "data", "FIN" };

	say("packet: %s to port %u, pool %u, slot %u%s, %s entry: host %d", kinds[packet->kind],
	    packet->port, service->pool, packet->slot,
	    slot_in(table_of(service->pool), packet->slot) ? " in handover" : "",
	    kernel.entries[packet->flow].backend ? "with an" : "no",
	    host_of(&backend->rule.address));
}

int kernel_forward(const struct packet *packet)
{
	const struct service_rule *service = find_service(packet);
	struct kernel_backend *backend = &kernel.backends[service ? pick(packet, service) : 0];

	if (service && packet->flow == world.followed_flow)
		tell_of(packet, service, backend);
	if (backend != kernel.backends && !backend->exists)
		fail("a table names a backend that has ended, or not begun");
	if (backend->rule.plan.reach != REACH_YES || backend->rule.plan.withheld) {
		kernel.drops++;
		return -1;
	}
	backend->packets++;
	return host_of(&backend->rule.address);
}

bool kernel_slot_in_handover(const struct packet *packet)
{
	const struct service_rule *service = find_service(packet);

	return service &&
	       (service->traits.tracked || slot_in(table_of(service->pool), packet->slot));
}

int kernel_settled_host(const struct packet *packet)
{
	const struct table *table = table_of(find_service(packet)->pool);
	const struct slot *slot = slot_in(table, packet->slot);

	return host_of(
		&kernel.backends[slot ? slot->settled : table->owners[packet->slot]].rule.address);
}

bool kernel_has_service(const struct packet *packet)
{
	return find_service(packet);
}

bool kernel_leads_to(int host)
{
	for (size_t i = 0; i < kernel.service_count; i++) {
		const struct service_rule *service = &kernel.services[i];
		struct packet packet = { .protocol = service->protocol, .port = service->vip.port };

		for (; packet.slot < TABLE_SIZE; packet.slot++)
			if (kernel_settled_host(&packet) == host)
				return true;
	}
	return false;
}

bool kernel_is_settled(void)
{
	size_t left = 0, tables = 0;

	for (int i = 0; i < MAX_POOLS; i++) {
		left += kernel.tables[i].slot_count;
		tables += kernel.table_pools[i] != 0;
	}
	for (int i = 0; i < FLOWS; i++)
		left += kernel.entries[i].backend != 0;
	for (uint16_t id = 1; id <= kernel.highest_id; id++)
		left += kernel.backends[id].loan_timeout_ms != 0;
	return !left && tables == kernel.service_count;
}

void kernel_forget_flow(int flow)
{
	kernel.entries[flow].backend = 0;
}

void kernel_find(struct found *found)
{
	*found = (struct found){ xcalloc(kernel.service_count, sizeof(*found->services)),
				 xcalloc(kernel.highest_id, sizeof(*found->backends)),
				 xcalloc(MAX_POOLS, sizeof(*found->tables)),
				 .service_count = kernel.service_count };
	for (size_t i = 0; i < kernel.service_count; i++)
		found->services[i] = kernel.services[i];
	for (int i = 0; i < MAX_POOLS; i++)
		if (kernel.table_pools[i])
			found->tables[found->table_count++] = kernel.table_pools[i];
	for (uint16_t id = 1; id <= kernel.highest_id; id++) {
		const struct kernel_backend *backend = &kernel.backends[id];
		struct found_backend one = { backend->rule, !backend->exists,
					     backend->loan_timeout_ms };

		/* The maps keep less than a plan says. */
		one.rule.plan.in_table = one.rule.plan.withheld = false;
		if (one.rule.plan.reach == REACH_NO)
			one.rule.plan.reach = REACH_PENDING;
		if (backend->exists || backend->loan_timeout_ms)
			found->backends[found->backend_count++] = one;
	}
}

void kernel_write_index(struct service_rule *rules, size_t count)
{
	free(kernel.services);
	kernel.services = rules;
	kernel.service_count = count;
}

void kernel_begin_backend(uint16_t id)
{
	for (int i = 0; i < FLOWS; i++)
		if (kernel.entries[i].backend == id)
			fail("backend id %u is used again while an entry names it", id);
	kernel.backends[id] = (struct kernel_backend){};
	kernel.highest_id = MAX(kernel.highest_id, id);
}

void kernel_write_backend(const struct backend_rule *rule)
{
	kernel.backends[rule->id].rule = *rule;
	kernel.backends[rule->id].exists = true;
	kernel.backends[rule->id].heir |= rule->heir;
}

void kernel_end_backend(uint16_t id)
{
	kernel.backends[id].exists = kernel.backends[id].heir = false;
}

void kernel_write_loan(uint16_t id, uint32_t timeout_ms)
{
	kernel.backends[id].loan_timeout_ms = timeout_ms;
}

uint64_t kernel_packets(void *unused, uint16_t id)
{
	(void)unused;
	return kernel.backends[id].packets;
}

uint64_t kernel_drops(void)
{
	return kernel.drops;
}

struct table kernel_read_table(uint32_t pool)
{
	const struct table *table = pool ? table_of(pool) : NULL;
	struct table copy = { .size = TABLE_SIZE };

	if (!table)
		return copy;
	copy.owners = xcalloc(TABLE_SIZE, sizeof(*copy.owners));
	copy.slots = xcalloc(table->slot_count, sizeof(*copy.slots));
	memcpy(copy.owners, table->owners, TABLE_SIZE * sizeof(*copy.owners));
	for (; copy.slot_count < table->slot_count; copy.slot_count++)
		copy.slots[copy.slot_count] = table->slots[copy.slot_count];
	return copy;
}

void kernel_swap_table(uint32_t pool, struct table *table)
{
	struct table *place = table_of(pool) ?: table_of(0);

	if (!place)
		fail("tables leak");
	for (size_t i = 0; i < place->slot_count; i++) {
		struct slot *successor = slot_in(table, place->slots[i].number);

		if (successor)
			successor->held |= place->slots[i].held;
	}
	table_clear(place);
	kernel.table_pools[place - kernel.tables] = table ? pool : 0;
	if (table) {
		*place = *table;
		*table = (struct table){};
	}
}

struct handover_counts kernel_age_table(uint32_t pool, const struct slot_ageing *ageing)
{
	struct table *table = table_of(pool);
	struct handover_counts counts = {};
	size_t kept = 0;

	for (size_t i = 0; i < table->slot_count; i++)
		if (handover_age(&table->slots[i], ageing, &counts))
			table->slots[kept++] = table->slots[i];
	table->slot_count = kept;
	return counts;
}

const uint32_t *kernel_sweep(const struct model *model)
{
	static struct entry_ageing ageing[BACKEND_ID_LIMIT];
	static uint32_t counts[BACKEND_ID_LIMIT];
	bool has_rules = false;

	memset(counts, 0, (kernel.highest_id + 1) * sizeof(*counts));
	for (struct entry *entry = kernel.entries; entry < kernel.entries + FLOWS; entry++) {
		if (!entry->backend)
			continue;
		if (!has_rules)
			ageing_of_entries(model, ageing, world.now);
		has_rules = true;

		enum entry_step step = ageing_of_entry(&ageing[entry->backend], entry->state,
						       entry->touched, &entry->since, world.now);

		if (step == ENTRY_STEP_UNTOUCH)
			*entry = (struct entry){ entry->backend, entry->state, false, UNDATED };
		if (step == ENTRY_STEP_REMOVE)
			entry->backend = 0;
		else
			counts[entry->backend]++;
	}
	return counts;
}

void kernel_forget_entry_ages(void)
{
	for (int i = 0; i < FLOWS; i++)
		kernel.entries[i].since = UNDATED;
}
