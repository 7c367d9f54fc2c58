// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
/*
 * BPF_PROG_TEST_RUN repeats a program on one buffer, so a balancer would see its own output, and
 * always the same flow. The driver restores the frame, picks the next flow and calls the balancer.
 */
#include <linux/bpf.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "maps.h"

#define FRAME_WORDS 12

char licence[] SEC("license") = "Dual BSD/GPL";

/* Filled in by driver.py. The offsets are in the frame. */
struct {
	__u64 frame[FRAME_WORDS];
	__u64 count;
	__u32 length;
	__u32 flow_mask;
	__u32 services;
	__u32 in_order; /* else at random, so that no prefetcher can guess what comes next */
	__u32 client_at, vip_at, ports_at; /* 4 bytes each, of which the first two vary */
	__u32 unused;
} setup;

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} next SEC(".maps");

INLINE void vary(struct xdp_md *ctx, __u32 offset, __u32 change)
{
	__u32 *word = (void *)(long)ctx->data + (offset & 127);

	if ((void *)(word + 1) <= (void *)(long)ctx->data_end)
		*word = *(__u32 *)((char *)setup.frame + (offset & 63)) ^ change;
}

INLINE void next_flow(struct xdp_md *ctx)
{
	__u64 number = setup.count++;
	__u32 flow = (setup.in_order ? number : mix(mix(number))) & setup.flow_mask;

	vary(ctx, setup.client_at, flow << 16);
	vary(ctx, setup.ports_at, flow >> 16);
	vary(ctx, setup.vip_at, bpf_htonl((__u64)(__u32)mix(flow) * setup.services >> 32));
}

INLINE bool restore(struct xdp_md *ctx)
{
	__u64 length = (void *)(long)ctx->data_end - (void *)(long)ctx->data;

	asm volatile(""
		     : "+r"(length)); /* the verifier forbids 32-bit arithmetic on the pointers */
	/* Called even to move by zero, so that the empty program's run pays for it too. */
	if (bpf_xdp_adjust_head(ctx, length - setup.length))
		return false;

	__u64 *frame = (void *)(long)ctx->data;

	if ((void *)(frame + FRAME_WORDS) > (void *)(long)ctx->data_end)
		return false;
	__builtin_memcpy(frame, setup.frame, sizeof(setup.frame));
	return true;
}

SEC("xdp")
int drive(struct xdp_md *ctx)
{
	if (restore(ctx)) {
		next_flow(ctx);
		bpf_tail_call_static(ctx, &next, 0);
	}
	return XDP_ABORTED;
}

SEC("xdp")
int empty(struct xdp_md *ctx)
{
	(void)ctx;
	return XDP_PASS;
}

/* The least that sends a frame back in a form that receive() counts. */
SEC("xdp")
int bounce(struct xdp_md *ctx)
{
	__u8 *frame = (void *)(long)ctx->data;

	if ((void *)(frame + 34) > (void *)(long)ctx->data_end)
		return XDP_DROP;
	frame[31] = 19;
	return XDP_TX;
}

/* Counts the frames that come back for a backend, which has an address in 198.19.0.0/16. */
SEC("xdp")
int receive(struct xdp_md *ctx)
{
	const __u8 *frame = (void *)(long)ctx->data;

	if ((void *)(frame + 34) <= (void *)(long)ctx->data_end && frame[30] == 198 &&
	    frame[31] == 19)
		setup.count++;
	return XDP_DROP;
}
