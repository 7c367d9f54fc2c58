/* The flow table. It reads no clock and evicts nothing: the daemon ages its entries. */
#pragma once

#include "parse.h"

INLINE struct bucket *find_bucket(__u64 key)
{
	__u32 bits = ONCE(shared.flow_bits);
	__u32 bucket = bucket_of(key, bits);
	void *table = bpf_map_lookup_elem(&flows, &bits);

	return table ? bpf_map_lookup_elem(table, &bucket) : NULL;
}

INLINE void add_open(__u16 id, __s32 change)
{
	__sync_fetch_and_add(&shared.extras[id].open, change);
	__sync_fetch_and_add(&shared.open[shared.backends[id].service % MAX_SERVICE_IDS], change);
}

/* Returns what was there; the entry was replaced if that is `old`. */
INLINE __u64 replace_entry(__u64 *place, __u64 old, __u64 next)
{
	__u64 found = __sync_val_compare_and_swap(place, old, next);

	if (found == old && (old ^ next) & ENTRY_COUNTED)
		add_open(entry_backend(old ? old : next), old & ENTRY_COUNTED ? -1 : 1);
	return found;
}

INLINE bool is_syn(const struct packet *packet)
{
	return (packet->tcp_flags & (TCP_SYN | TCP_ACK | TCP_RST)) == TCP_SYN;
}

/* A client repeats a SYN with the same sequence number, and picks another for a new connection. */
STAGE is_new_syn(struct xdp_md *ctx, __u64 key, __u32 l4)
{
	__u32 zero = 0;
	struct recent_syns *recent = bpf_map_lookup_elem(&recent_syns, &zero);
	const struct tcphdr *tcp = header_at(ctx, l4, sizeof(*tcp));

	if (!recent || !tcp)
		return false;

	__u32 *place = &recent->of[key % RECENT_SYNS], last = *place;

	*place = mix(key ^ tcp->seq) | 1;
	return *place != last;
}

/* The backend of `service` that has the address of another service's backend, or 0. */
STAGE find_heir(__u32 id, __u32 service)
{
	const struct backend_record *backend = &shared.backends[(__u16)id];
	const struct heir_key key = { backend->address, backend->ipv6, service };
	const __u32 *heir = bpf_map_lookup_elem(&heirs, &key);

	return heir ? *heir : 0;
}

/* Whether a SYN that finds an entry should be placed as if it had none. */
INLINE bool starts_anew(__u64 entry, const struct decision *decision)
{
	const __u8 sound = BACKEND_REACHABLE | BACKEND_PASSED;
	__u16 id = entry_backend(entry);
	__u64 state = entry & ENTRY_STATE;

	if (state >= ENTRY_CLOSING)
		return true;
	/* The slot's owner, or one that max-load may choose, can have the new connection too. */
	if (id == decision->backend || shared.extras[id].share)
		return false;
	/* We never see a server's reset, so a connection may be over though it looks open. */
	if (decision->new_syn)
		return true;
	return state == ENTRY_OPENING && (shared.backends[id].flags & sound) != sound;
}

/*
 * What a packet makes of its flow's entry: zero if the entry no longer counts. The decision's
 * backend is still the slot's current owner.
 */
INLINE __u64 advance(__u64 entry, const struct packet *packet, const struct decision *decision)
{
	__u64 state = entry & ENTRY_STATE;

	if (unlikely(shared.backends[entry_backend(entry)].service != decision->service))
		entry = entry_with_backend(entry & ~ENTRY_COUNTED,
					   find_heir(entry_backend(entry), decision->service));
	if (!(shared.backends[entry_backend(entry)].flags & BACKEND_USABLE))
		return 0;
	/*
	 * While the table moves, an entry has two copies and a packet sees one. If they can only
	 * open, they never disagree on the backend or the counts, and the daemon can merge them.
	 */
	if (unlikely(ONCE(shared.flows_frozen)))
		return (entry & ~ENTRY_STATE) | ENTRY_OPEN | ENTRY_TOUCHED;
	if (unlikely(is_syn(packet)) && starts_anew(entry, decision))
		return 0;
	/*
	 * We do not see sequence numbers, so a reset may be forged or stale. A connection that
	 * carries on after one is open.
	 */
	if (packet->tcp_flags & TCP_RST)
		state = ENTRY_RESET;
	else if (packet->tcp_flags & TCP_FIN)
		state = ENTRY_CLOSING;
	else if (state != ENTRY_CLOSING && !is_syn(packet))
		state = ENTRY_OPEN;
	if (state >= ENTRY_CLOSING)
		entry &= ~ENTRY_COUNTED;
	return (entry & ~ENTRY_STATE) | state | ENTRY_TOUCHED;
}

/*
 * Returns the backend in the entry, or 0 if that no longer counts. The daemon may clear the entry's
 * mark under us, and a FIN must not be lost to that, so there is a second try.
 */
STAGE update_entry(__u64 key, __u64 way, const struct packet *packet,
		   const struct decision *decision)
{
	struct bucket *bucket = find_bucket(key);
	__u64 next = 0;

	for (int tries = 0; bucket && packet && decision && tries < 2; tries++) {
		__u64 *place = &bucket->entries[way % BUCKET_WAYS], entry = ONCE(*place);

		if (!entry_same_flow(entry, entry_for(key, 0)))
			break;
		next = advance(entry, packet, decision);
		if (next == entry || decision->is_error ||
		    (entry_backend(next) != entry_backend(entry) && ONCE(shared.flows_frozen)) ||
		    replace_entry(place, entry, next) == entry)
			break;
	}
	return entry_backend(next);
}

/* Most packets leave their entry as it is, which is quicker to see than advance() is. */
INLINE bool changes_nothing(__u64 entry, const struct packet *packet, __u32 service)
{
	const struct backend_record *backend = &shared.backends[entry_backend(entry)];

	return (entry & (ENTRY_STATE | ENTRY_TOUCHED)) == (ENTRY_OPEN | ENTRY_TOUCHED) &&
	       !(packet->tcp_flags & (TCP_SYN | TCP_FIN | TCP_RST)) &&
	       backend->flags & BACKEND_USABLE && backend->service == service;
}

/* The backend in the flow's entry, or 0. */
INLINE __u16 follow_entry(const struct bucket *bucket, __u64 key, const struct packet *packet,
			  const struct decision *decision)
{
	for (int way = 0; bucket && way < BUCKET_WAYS; way++) {
		__u64 entry = ONCE(bucket->entries[way]);

		if (!entry_same_flow(entry, entry_for(key, 0)))
			continue;
		if (likely(changes_nothing(entry, packet, decision->service)))
			return entry_backend(entry);
		return update_entry(key, way, packet, decision);
	}
	return 0;
}

/*
 * Returns the backend in the flow's entry, or 0 if there is no room. That is another CPU's choice
 * if it got there first: both try the ways in one order, so the loser sees the winner's entry.
 */
STAGE insert_entry(__u64 key, __u32 id, __u64 bits)
{
	__u64 entry = entry_for(key, id) | bits;
	struct bucket *bucket = find_bucket(key);

	if (!bucket || ONCE(shared.flows_frozen))
		return 0;
	for (int way = 0; way < BUCKET_WAYS; way++) {
		__u64 found = ONCE(bucket->entries[way]);

		if (!found)
			found = replace_entry(&bucket->entries[way], 0, entry);
		if (!found)
			return id;
		if (entry_same_flow(found, entry))
			return entry_backend(found);
	}
	return 0;
}
