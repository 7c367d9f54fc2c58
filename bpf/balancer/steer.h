/*
 * Picks a flow's backend. The invariant: a live flow with no entry belongs to its slot's settled
 * owner. docs/how-it-works.md has the rules that keep it.
 */
#pragma once

#include "flows.h"

#define BOUND_TRIES 32

INLINE const struct index *active_index(void)
{
	const struct index *index = &shared.indexes[ONCE(shared.active_index) & 1];

	opaque(index);
	return index;
}

INLINE void choose_service(const struct index *index, const struct index_entry *service,
			   const struct flow *flow, struct decision *decision)
{
	decision->service = service->id;
	decision->service_flags = service->flags;
	decision->table_size = service->table_size;
	decision->hash = flow_hash(flow, service->flags & SERVICE_HASH_SOURCE, &index->seed);
	decision->slot = flow_slot(decision->hash, service->table_size);
}

INLINE union page *find_page(void *table, __u32 number)
{
	return bpf_map_lookup_elem(table, &number);
}

/* The page with a service's slot. `variable` is set to the table if that is not a standard one. */
INLINE union page *find_slot_page(__u32 service, __u32 slot, void **variable)
{
	union page *page;

	*variable = bpf_map_lookup_elem(&variable_tables, &service);
	if (unlikely(*variable)) {
		page = find_page(*variable, slot / PAGE_SLOTS);
		/* If clang made one call of the two, the kernel could inline neither. */
		asm volatile("%0 = %0 # variable" : "+r"(page));
		return page;
	}

	void *table = bpf_map_lookup_elem(&tables, &service);

	return table ? find_page(table, slot / PAGE_SLOTS) : NULL;
}

/* A settled slot's owner. Any other slot gives the id of a backend that is all zero. */
INLINE __u16 settled_owner(const struct decision *decision)
{
	void *variable;
	union page *page = find_slot_page(decision->service, decision->slot, &variable);

	return page ? page->slots[decision->slot % PAGE_SLOTS] : 0;
}

/* Finds the slot's record without reading it. If there is none, it gives the slot's owner. */
INLINE struct slot_record *find_record(__u32 service, __u32 slot, __u16 *owner)
{
	void *variable;
	union page *page = find_slot_page(service, slot, &variable);
	__u64 number;

	*owner = page ? ONCE(page->slots[slot % PAGE_SLOTS]) : 0;
	if (!page || !variable || *owner < SLOT_RECORD)
		return NULL;
	number = page->first_record + *owner - SLOT_RECORD;
	page = find_page(variable, number / PAGE_RECORDS);
	*owner = 0;
	opaque(number);
	return page ? &page->records[number % PAGE_RECORDS] : NULL;
}

/* The slot's current owner if it is under ceil(max-load x its share), counting one more flow. */
STAGE owner_with_room(__u32 service, __u32 slot)
{
	__s64 total = shared.open[service % MAX_SERVICE_IDS];
	__u16 id;
	const struct slot_record *record = find_record(service, slot, &id);

	if (record)
		id = record->current;
	if ((__s64)shared.extras[id].open << SHARE_BITS < (total + 1) * shared.extras[id].share)
		return id;
	return 0;
}

/* max-load: the next choices are the owners of slots drawn from the flow's key. */
STAGE first_under_bound(__u64 key, const struct decision *decision)
{
	if (!decision)
		return 0;

	int id = owner_with_room(decision->service, decision->slot);

	for (int tries = 0; !id && tries < BOUND_TRIES; tries++) {
		key = mix(key + 1);
		id = owner_with_room(decision->service, flow_slot(key, decision->table_size));
	}
	return id;
}

struct owners {
	__u16 current, settled;
	__u32 learning;
};

/* A SYN, or a UDP packet, with no entry. */
STAGE place_new_flow(__u64 key, const struct packet *packet, struct decision *decision,
		     const struct owners *owners)
{
	if (!packet || !decision || !owners)
		return 0;

	bool tracked = decision->service_flags & SERVICE_TRACKED;
	bool udp = packet->flow.protocol == IPPROTO_UDP;
	__u16 id = owners->learning ? owners->settled : owners->current;

	decision->why = owners->learning ? WHY_OLD : WHY_NEW;
	if (!id || decision->is_error)
		return id;
	if (tracked && !owners->learning) {
		__u16 choice = first_under_bound(key, decision);

		if (choice && choice != id) {
			id = choice;
			decision->why = WHY_OVER_BOUND;
		}
	}
	/* Only a SYN tells a new flow from an old one, so UDP needs its entry even here. */
	if (id == owners->settled && !tracked && !udp)
		return id;
	id = insert_entry(key, id,
			  (udp ? ENTRY_OPEN : ENTRY_OPENING) | ENTRY_TOUCHED |
				  (tracked ? ENTRY_COUNTED : 0));
	if (id)
		return id;

	struct cpu_state *cpu = this_cpu();

	if (cpu)
		cpu->overflows++;
	decision->why = WHY_OVERFLOW;
	return owners->settled;
}

INLINE __u16 hand_over(struct bucket *bucket, __u64 key, const struct packet *packet,
		       struct decision *decision, const struct owners *owners)
{
	__u16 id = follow_entry(bucket, key, packet, decision);

	decision->why = id ? WHY_ENTRY : WHY_OLD;
	if (id)
		return id;
	if (packet->flow.protocol == IPPROTO_TCP && !is_syn(packet))
		return owners->settled;
	return place_new_flow(key, packet, decision, owners);
}

STAGE add_hop(struct decision *decision, __u32 id)
{
	const __u8 wanted = BACKEND_USABLE | BACKEND_REACHABLE;
	const struct backend_record *backend = &shared.backends[(__u16)id];

	if (!decision || id == decision->backend || (backend->flags & wanted) != wanted ||
	    backend->ipv6 != shared.backends[decision->backend].ipv6)
		return 0;
	for (int i = 0; i < GUE_MAX_HOPS && decision->hops[i] != id; i++) {
		if (!decision->hops[i]) {
			decision->hops[i] = id;
			decision->hop_count++;
			break;
		}
	}
	return 0;
}

/* Second chance: every other backend that some balancer may have given the flow to. */
INLINE void list_hops(const struct slot_record *record, struct decision *decision)
{
	add_hop(decision, record->current);
	for (int i = 0; i < EARLIER_OWNERS; i++)
		add_hop(decision, record->earlier[i]);
	add_hop(decision, record->settled);
	add_hop(decision, record->coming);
}

INLINE enum drop lacks_ports(const struct decision *decision)
{
	return decision->is_error ? DROP_ICMP_UNMATCHED : DROP_FRAGMENT_OUT_OF_ORDER;
}

STAGE pick_backend(struct xdp_md *ctx, const struct packet *packet, struct decision *decision)
{
	struct owners owners = {};

	if (!packet || !decision)
		return NOT_OURS;

	struct slot_record *record =
		find_record(decision->service, decision->slot, &owners.current);
	bool tracked = decision->service_flags & SERVICE_TRACKED;

	decision->backend = owners.current;
	if (!record && !tracked)
		return decision->backend ? GO_ON : DROP_NO_BACKEND;

	__u64 key = flow_key(&packet->flow, &active_index()->seed);
	struct bucket *bucket = find_bucket(key);

	/* The bucket and the record both miss the cache. Asked for together, they cost one wait. */
	if (bucket && !(decision->service_flags & SERVICE_SECOND_CHANCE))
		(void)ONCE(bucket->entries[0]);

	__u8 flags = record ? ONCE(record->flags) : 0;

	owners.current = record ? record->current : owners.current;
	owners.settled = record ? record->settled : owners.current;
	owners.learning = flags & RECORD_LEARNING;
	decision->backend = owners.current;
	if (tracked || flags & RECORD_HANDOVER) {
		if (!packet->has_ports)
			return lacks_ports(decision);
		if (is_syn(packet) && !decision->is_error)
			decision->new_syn = is_new_syn(ctx, key, packet->l4);
		decision->backend = hand_over(bucket, key, packet, decision, &owners);
	}
	if (!decision->backend)
		return DROP_NO_BACKEND;
	if (!record)
		return GO_ON;

	/* A tracked service keeps following entries after the slot has settled. */
	bool holds = decision->backend != owners.current &&
		     !(tracked && (decision->why == WHY_ENTRY || decision->why == WHY_OVER_BOUND));

	if (holds && !record->held && !decision->is_error)
		record->held = true;
	/* A backend keeps a SYN anyway. */
	if (decision->service_flags & SERVICE_SECOND_CHANCE && !is_syn(packet))
		list_hops(record, decision);
	return GO_ON;
}

STAGE choose_by_ports(const struct packet *packet, struct decision *decision)
{
	const struct index *index = active_index();
	const struct index_entry *service = packet ? find_service(index, &packet->flow) : NULL;

	if (!service || !decision)
		return NOT_OURS;
	choose_service(index, service, &packet->flow, decision);
	return GO_ON;
}

/* The flags of the address that the packet is for; 0 if it is not a VIP. */
STAGE vip_flags(const struct packet *packet)
{
	const struct index_entry *vip = packet ? find_vip(active_index(), &packet->flow) : NULL;

	return vip ? vip->flags : 0;
}

/*
 * For a packet that shows no ports. The client's address is enough where the VIP has one service,
 * and that hashes the source alone. Otherwise the packet is dropped, unless it may be the host's
 * own.
 */
STAGE choose_without_ports(const struct packet *packet, struct decision *decision)
{
	const struct index *index = active_index();
	const struct index_entry *vip = packet ? find_vip(index, &packet->flow) : NULL;

	if (!vip || !decision)
		return NOT_OURS;
	if ((packet->flow.protocol == IPPROTO_TCP && !(vip->flags & VIP_HAS_TCP)) ||
	    (packet->flow.protocol == IPPROTO_UDP && !(vip->flags & VIP_HAS_UDP)))
		return NOT_OURS;

	__u64 only = vip->id;

	opaque(only);

	const struct index_entry *service = &index->entries[only % INDEX_ENTRIES];

	if (!(service->flags & SERVICE_HASH_SOURCE))
		return vip->flags & VIP_IS_LOCAL ? NOT_OURS : lacks_ports(decision);
	choose_service(index, service, &packet->flow, decision);
	return GO_ON;
}
