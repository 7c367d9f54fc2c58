/*
 * Reports the flows of packets that are forwarded to chosen backends, for `backend drain --wait`.
 * Only the general path samples, which is the one that packets to a draining backend take.
 */
#pragma once

#include "state.h"

SINGLE(struct sample_credits) sample_credits SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} samples SEC(".maps");

INLINE bool sampling(void)
{
	return ONCE(shared.sampling);
}

/* Call it only for a packet that has been counted: readers compare samples with the counter. */
STAGE sample_packet(const struct packet *packet, __u32 backend)
{
	__u32 zero = 0;
	struct sample_credits *credits = bpf_map_lookup_elem(&sample_credits, &zero);
	__u64 id = backend;

	opaque(id);
	id %= BACKEND_IDS;
	if (!packet || !credits || credits->of[id] <= 0)
		return 0;
	__sync_fetch_and_add(&credits->of[id], -1);

	struct sample_record *sample = bpf_ringbuf_reserve(&samples, sizeof(*sample), 0);

	if (!sample)
		return 0;
	sample->flow = packet->flow;
	sample->backend = id;
	sample->length = packet->length;
	/* The daemon reads the buffer on a timer. */
	bpf_ringbuf_submit(sample, BPF_RB_NO_WAKEUP);
	return 0;
}
