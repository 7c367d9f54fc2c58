/* The maps, and what a packet's way through the stages is noted in. */
#pragma once

#include <linux/bpf.h>
#include <linux/icmpv6.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/tcp.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "maps.h"
#include "wire.h"

#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)
#define ONCE(x) (*(volatile typeof(x) *)&(x))

/*
 * A stage of the general path. The verifier checks a global function once, whoever calls it, which
 * keeps the paths through the stages from multiplying. It assumes that pointers may be null.
 * Linux 6.1 allows a chain of calls 512 bytes of stack, counting each frame in 32s: keep it flat.
 */
#define STAGE __attribute__((noinline)) int

const volatile struct layout layout = { LAYOUT_MAGIC, LAYOUT_VERSION };
struct shared shared;

/* The inner arrays have the given length, or any if that is 0. */
#define ARRAY_OF_ARRAYS(entries, element, length)                                          \
	struct {                                                                           \
		__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);                                  \
		__uint(max_entries, entries);                                              \
		__type(key, __u32);                                                        \
		__array(                                                                   \
			values, struct {                                                   \
				__uint(type, BPF_MAP_TYPE_ARRAY);                          \
				__uint(map_flags,                                          \
				       BPF_F_MMAPABLE | ((length) ? 0 : BPF_F_INNER_MAP)); \
				__uint(max_entries, (length) ? (length) : 1);              \
				__uint(key_size, sizeof(__u32));                           \
				__uint(value_size, sizeof(element));                       \
			});                                                                \
	}

ARRAY_OF_ARRAYS(MAX_SERVICE_IDS, union page, STANDARD_PAGES) tables SEC(".maps");
ARRAY_OF_ARRAYS(MAX_SERVICE_IDS, union page, 0) variable_tables SEC(".maps");
/* The flow table of 2^n buckets is at n, so that a packet cannot pair a table with a wrong size. */
ARRAY_OF_ARRAYS(32, struct bucket, 0) flows SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, BACKEND_IDS / COUNTER_GROUP);
	__type(key, __u32);
	__type(value, struct counter_group);
} counters SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct cpu_state);
} cpus SEC(".maps");

/* An array of one element. */
#define SINGLE(element)                            \
	struct {                                   \
		__uint(type, BPF_MAP_TYPE_ARRAY);  \
		__uint(map_flags, BPF_F_MMAPABLE); \
		__uint(max_entries, 1);            \
		__type(key, __u32);                \
		__type(value, element);            \
	}

SINGLE(struct backend_notes) notes SEC(".maps");
SINGLE(struct recent_syns) recent_syns SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, BACKEND_IDS);
	__type(key, struct heir_key);
	__type(value, __u32);
} heirs SEC(".maps");

enum piece {
	PIECE_WHOLE,
	PIECE_FIRST,
	PIECE_LATER
};

struct packet {
	struct flow flow;
	__u32 l3, l4; /* offsets in the frame */
	__u32 length; /* from the IP header; what follows is padding */
	__u32 id_df;  /* IPv4's identification and DF, as an outer header takes them */
	__u32 fragment_id;
	__u8 tos;
	__u8 tcp_flags;
	__u8 piece;
	__u8 has_ports;
};

struct decision {
	__u32 service; /* 0: none */
	__u32 table_size;
	__u32 hash, slot;
	__u16 service_flags;
	__u16 backend;
	__u16 hops[GUE_MAX_HOPS];
	__u8 hop_count;
	__u8 why;
	__u8 is_error; /* an ICMP error: it follows its flow, and changes nothing */
	__u8 new_syn;  /* a SYN that does not repeat its flow's last one */
};

/* A stage returns a drop reason, GO_ON, or one of these. */
#define GO_ON DROP_NONE
enum {
	NOT_OURS = DROP_COUNT,
	TURNED_AROUND
};

INLINE struct cpu_state *this_cpu(void)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(&cpus, &zero);
}

INLINE void count_event(enum event_kind event)
{
	struct cpu_state *cpu = this_cpu();

	if (cpu)
		cpu->events[event]++;
}

INLINE bool allowed(struct allowance *allowance, __u64 now, __u32 per_second)
{
	__u64 second = now / 1000000000;

	if (allowance->second != second)
		*allowance = (struct allowance){ .second = second };
	return allowance->used++ < per_second;
}

/* The header at an offset, or null if the frame's first buffer does not hold all of it. */
INLINE void *header_at(const struct xdp_md *ctx, __u64 offset, __u32 size)
{
	if (!__builtin_constant_p(offset))
		opaque(offset);
	if (offset > 0x3fff)
		return NULL;

	void *header = (void *)(long)ctx->data + offset;

	return header + size <= (void *)(long)ctx->data_end ? header : NULL;
}

/* 1 to `most`, a power of two, in a form that the verifier of Linux 6.1 can follow. */
INLINE __u64 bounded_size(__u64 size, __u64 most)
{
	size--;
	opaque(size);
	return (size & (most - 1)) + 1;
}

INLINE bool same_ip(const union ip *a, const union ip *b)
{
	return a->half[0] == b->half[0] && a->half[1] == b->half[1];
}
