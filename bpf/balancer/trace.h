/* Reports decisions to `shunt trace`. While it runs, every packet takes the general path. */
#pragma once

#include "state.h"

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} traces SEC(".maps");

INLINE __u32 tracing(void)
{
	return ONCE(shared.trace_flags);
}

/* Keeps the frame as it arrived, before it is known whether it is wanted. */
STAGE trace_begin(struct xdp_md *ctx)
{
	struct cpu_state *cpu = this_cpu();
	__u32 length = bpf_xdp_get_buff_len(ctx);

	if (!cpu)
		return 0;
	cpu->event.length = length;
	cpu->event.ifindex = ctx->ingress_ifindex;
	return bpf_xdp_load_bytes(
		ctx, 0, cpu->event.frame,
		bounded_size(length < TRACE_FRAME ? length : TRACE_FRAME, TRACE_FRAME));
}

INLINE bool is_wanted(const struct packet *packet, const struct decision *decision, int drop)
{
	const struct trace_filter *filter = &shared.trace;
	__u32 flags = tracing();

	return flags && (!(flags & TRACE_DROPS) || drop) &&
	       (!(flags & TRACE_SERVICE) || decision->service == filter->service) &&
	       (!(flags & TRACE_CLIENT) || same_ip(&packet->flow.client, &filter->client)) &&
	       (!(flags & TRACE_PORT) || (__u16)packet->flow.ports == filter->port) &&
	       (!(flags & TRACE_BACKEND) ||
		same_ip(&shared.backends[decision->backend].address, &filter->backend));
}

STAGE trace_end(const struct packet *packet, const struct decision *decision, int drop)
{
	struct cpu_state *cpu = this_cpu();
	__u64 now = bpf_ktime_get_ns();

	if (now > shared.trace.until)
		shared.trace_flags = 0;
	if (!cpu || !packet || !decision || !is_wanted(packet, decision, drop) ||
	    !allowed(&cpu->trace, now, shared.trace.rate))
		return 0;
	cpu->event.time = now;
	cpu->event.flow = packet->flow;
	cpu->event.service = decision->service;
	cpu->event.slot = decision->slot;
	cpu->event.backend = decision->backend;
	cpu->event.why = decision->why;
	cpu->event.drop = drop;
	cpu->event.is_error = decision->is_error;
	return bpf_ringbuf_output(&traces, &cpu->event, sizeof(cpu->event), 0);
}
