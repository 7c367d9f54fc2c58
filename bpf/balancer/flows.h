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

/* What a packet makes of its flow's entry: zero if the entry no longer counts. */
INLINE __u64 advance(__u64 entry, const struct packet *packet, __u32 service)
{
	const struct backend_record *backend = &shared.backends[entry_backend(entry)];
	__u64 state = entry & ENTRY_STATE;

	if (!(backend->flags & BACKEND_USABLE) || backend->service != service)
		return 0;
	/*
	 * While the table moves, an entry has two copies and a packet sees one. If they can only
	 * open, they never disagree on the backend or the counts, and the daemon can merge them.
	 */
	if (unlikely(ONCE(shared.flows_frozen)))
		return (entry & ~ENTRY_STATE) | ENTRY_OPEN | ENTRY_TOUCHED;
	if (state >= ENTRY_CLOSING && is_syn(packet))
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

/* The daemon may clear the entry's mark under us. A FIN must not be lost to that. */
STAGE update_entry(__u64 key, __u64 way, const struct packet *packet, __u32 service)
{
	struct bucket *bucket = find_bucket(key);

	for (int tries = 0; bucket && packet && tries < 2; tries++) {
		__u64 *place = &bucket->entries[way % BUCKET_WAYS], entry = ONCE(*place);
		__u64 next = advance(entry, packet, service);

		if (!entry_same_flow(entry, entry_for(key, 0)) ||
		    (!next && ONCE(shared.flows_frozen)) ||
		    replace_entry(place, entry, next) == entry)
			break;
	}
	return 0;
}

/* The backend in the flow's entry, or 0. */
INLINE __u16 follow_entry(const struct bucket *bucket, __u64 key, const struct packet *packet,
			  const struct decision *decision)
{
	for (int way = 0; bucket && way < BUCKET_WAYS; way++) {
		__u64 entry = ONCE(bucket->entries[way]);

		if (!entry_same_flow(entry, entry_for(key, 0)))
			continue;

		__u64 next = advance(entry, packet, decision->service);

		if (next != entry && !decision->is_error)
			update_entry(key, way, packet, decision->service);
		return entry_backend(next);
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
