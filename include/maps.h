/*
 * The balancer's maps. They outlive the daemon and are shared across an upgrade, so any change to
 * what they mean needs a new LAYOUT_VERSION and a migration.
 */
#pragma once

#include "drop.h"
#include "flow.h"
#include "wire.h"

#define LAYOUT_MAGIC 0x74756873
#define LAYOUT_VERSION 1

/* The start of the program's read-only data, in every version. */
struct layout {
	__u32 magic, version;
};

/*
 * Hides what clang knows of a 64-bit value. It then cannot drop a bound that the verifier needs, or
 * work a pointer out anew at each use. The move costs nothing, and without an instruction clang 14
 * can emit line numbers that the kernel refuses.
 */
#ifdef __bpf__
#define opaque(x) __asm__ volatile("%0 = %0" : "+r"(x))
#else
#define opaque(x) (void)(x)
#endif

/* The index: which service a packet is for. A chained hash table that the daemon lays out. */

#define MAX_SERVICE_IDS 16384
#define INDEX_ENTRIES 16384 /* one for each service and one for each VIP; entry 0 is none */
#define INDEX_HEAD_BITS 16
#define INDEX_MAX_CHAIN 8

enum service_flag {
	SERVICE_HASH_SOURCE = 1 << 0,
	SERVICE_TRACKED = 1 << 1, /* max-load: every flow has an entry */
	SERVICE_SECOND_CHANCE = 1 << 2,
	VIP_HAS_TCP = 1 << 3,
	VIP_HAS_UDP = 1 << 4,
	VIP_IS_LOCAL = 1 << 5, /* the host has this address too */
};

/* With protocol 0 it stands for a VIP, and `id` is the entry of its only service, if any. */
struct index_entry {
	union ip address;
	__u32 match;
	__u32 table_size;
	__u32 id;
	__u16 flags;
	__u16 next;
};

struct index {
	struct seed seed;
	__u64 multiplier;
	__u64 unused[5];
	struct index_entry entries[INDEX_ENTRIES];
	__u16 heads[1 << INDEX_HEAD_BITS];
};

/* The port is in network order, and 0 for any. */
INLINE __u32 index_match(bool ipv6, __u8 protocol, __u16 port)
{
	return port | (__u32)protocol << 16 | (__u32)ipv6 << 24;
}

INLINE __u32 index_head(const struct index *index, const union ip *address, bool ipv6, __u32 match)
{
	__u64 x = address->half[0] ^ (__u64)match << 32;

	if (ipv6)
		x = mix(x) ^ address->half[1];
	return x * index->multiplier >> (64 - INDEX_HEAD_BITS);
}

INLINE const struct index_entry *index_find(const struct index *index, const union ip *address,
					    bool ipv6, __u32 match)
{
	__u64 at = index->heads[index_head(index, address, ipv6, match)];

	for (int i = 0; at && i < INDEX_MAX_CHAIN; i++) {
		const struct index_entry *entry = &index->entries[at % INDEX_ENTRIES];

		opaque(entry);
		if (__builtin_expect(entry->match == match &&
					     entry->address.half[0] == address->half[0] &&
					     (!ipv6 || entry->address.half[1] == address->half[1]),
				     1))
			return entry;
		at = entry->next;
	}
	return 0;
}

/* A service on the flow's own port comes before one on any port. */
INLINE const struct index_entry *find_service(const struct index *index, const struct flow *flow)
{
	__u32 any_port = index_match(flow->ipv6, flow->protocol, 0);
	const struct index_entry *service =
		index_find(index, &flow->vip, flow->ipv6, any_port | flow->ports >> 16);

	return service ? service : index_find(index, &flow->vip, flow->ipv6, any_port);
}

INLINE const struct index_entry *find_vip(const struct index *index, const struct flow *flow)
{
	return index_find(index, &flow->vip, flow->ipv6, index_match(flow->ipv6, 0, 0));
}

/*
 * Tables. Each is an array map of pages: first the slots, then a record for each slot that has
 * more to say than its owner. A slot holds a backend id, 0 for none, or SLOT_RECORD plus the
 * number of its record among those of its page.
 *
 * The kernel inlines a lookup only in arrays whose length it knows. So a settled table of about the
 * default size is in `tables`, which are all STANDARD_PAGES long, and any other in
 * `variable_tables`. Where a service has both, the variable one counts.
 */

/* The map's name in the kernel, by which a daemon finds it, is part of the layout. */
#define variable_tables odd_tables
#define VARIABLE_TABLES_NAME "odd_tables"

#define PAGE_SLOTS 256
#define PAGE_RECORDS 16
#define STANDARD_PAGES 257
#define SLOT_RECORD 0xff00
#define EARLIER_OWNERS 3

enum record_flag {
	RECORD_USED = 1 << 0,
	RECORD_HANDOVER = 1 << 1, /* without it, the record only lists owners for second chance */
	RECORD_LEARNING = 1 << 2, /* UDP: a flow with no entry may be older than the change */
	RECORD_MIXED = 1 << 3,	  /* entries may name a backend besides current and settled */
};

enum undated_time {
	UNDATED_BEGAN = 1 << 0,
	UNDATED_QUIET_SINCE = 1 << 1,
	UNDATED_CHANGED = 1 << 2,
};

/*
 * The program writes only `held`. Times are the daemon's, in tenths of a second since boot. One
 * that is undated still holds about the right value, for a release that does not know `undated`.
 */
struct slot_record {
	__u16 current, settled;
	__u8 flags;
	__u8 held;    /* a packet went to a backend other than current */
	__u16 coming; /* the owner in the staged config */
	__u16 earlier[EARLIER_OWNERS];
	__u16 undated;
	__u32 slot;
	__u32 began, quiet_since, changed;
};

union page {
	struct {
		__u16 slots[PAGE_SLOTS];
		__u32 first_record; /* counted from the start of the map */
		__u32 unused;
	};
	struct slot_record records[PAGE_RECORDS];
};

/* Backends. Id 0 and ids from SLOT_RECORD up stay all zero, so any slot's value may index them. */

#define BACKEND_IDS 65536

enum backend_flag {
	BACKEND_EXISTS = 1 << 0,
	BACKEND_USABLE = 1 << 1, /* flow entries that name it count */
	BACKEND_REACHABLE = 1 << 2,
	BACKEND_LOCAL = 1 << 3,
	BACKEND_PASSED = 1 << 4, /* the health verdict, kept for the next daemon */
	BACKEND_FAILED = 1 << 5,
	BACKEND_DRAINING = 1 << 6,
	BACKEND_STAGED = 1 << 7, /* only the staged config has it */
};

/* All that forwarding reads, in one cache line. */
struct backend_record {
	__u64 macs_head; /* the destination MAC, then the source MAC */
	__u32 macs_tail;
	__u8 forward;
	__u8 ipv6;
	__u16 plain_size; /* the largest packet for the fast path; 0 keeps all of them off it */
	union ip source, address;
	__u32 ifindex; /* 0: back out of the only interface */
	__be16 gue_port;
	__u16 mtu;
	__u16 service;
	__u16 serial; /* differs from that of the id's last holder */
	__u8 flags;
	__u8 vlan_count;
	__u16 weight; /* with the flags, enough to rebuild a lost state file */
};

enum note_flag {
	NOTE_WRITTEN = 1 << 0,	 /* a release that had no notes leaves them all zero */
	NOTE_WITHHELD = 1 << 1,	 /* a failed backend that keeps its flows, but gets no packet */
	NOTE_POOL_USED = 1 << 2, /* its pool has flows, even if this backend has counted none */
	NOTE_HEIR = 1 << 3,	 /* it is in `heirs` */
};

/* More about a backend, mostly for the next daemon. The program reads only NOTE_WITHHELD. */
struct backend_note {
	__u32 since;	       /* of a failed backend's claim, in tenths of a second since boot */
	__u32 loan_timeout_ms; /* not 0: another service may take over the entries that name it */
	__u8 state;	       /* enum backend_state */
	__u8 flags;
	__u16 unused;
};

struct backend_notes {
	struct backend_note of[BACKEND_IDS];
};

/*
 * When a port passes from one service to another, its flows' entries still name the first one's
 * backends. `heirs` gives the id that the same address has in the second.
 */
struct heir_key {
	union ip address;
	__u32 ipv6;
	__u32 service;
};

/* The bytes that a mode puts before a packet, hops aside. */
INLINE __u32 tunnel_size(enum forward forward, bool ipv6)
{
	if (forward == FORWARD_L2)
		return 0;
	return (ipv6 ? 40 : 20) + (forward == FORWARD_GUE   ? 8 + sizeof(struct gue_header)
				   : forward == FORWARD_GRE ? sizeof(struct gre_header)
							    : 0);
}

struct counter {
	__u64 packets, bytes;
};

#define SHARE_BITS 24

struct backend_extra {
	__u32 vlans[2];
	__s32 open;	     /* counted flow entries */
	__u32 share;	     /* max-load x its share of the weight, in units of 2^-SHARE_BITS */
	struct counter base; /* what the id had counted before this backend got it */
};

/* Per-CPU counters come in groups, which keeps their pointers in the cache and reads few. */
#define COUNTER_GROUP 64

struct counter_group {
	struct counter of[COUNTER_GROUP];
};

/*
 * The flow table. An entry is one word, changed only by compare-and-swap, so that CPUs and the
 * daemon need no lock. From the top: 44 bits of the flow's key, the backend, then the bits below.
 * Zero is a free place.
 *
 * The key's top bits choose the bucket. The entry leaves out only the first KEY_BITS_OMITTED, so
 * the daemon can tell where it belongs in a larger table. At the default size that leaves 36 bits
 * to tell a bucket's flows apart.
 */

#define KEY_BITS_OMITTED 9
#define BUCKET_WAYS 8
#define ENTRY_KEY_SHIFT 20
#define ENTRY_BACKEND_SHIFT 4
#define ENTRY_COUNTED 8ULL /* it is part of `open` */
#define ENTRY_TOUCHED 4ULL /* set by packets and cleared by the daemon, which so tells its age */
#define ENTRY_STATE 3ULL

enum entry_state {
	ENTRY_OPENING,
	ENTRY_OPEN,
	ENTRY_CLOSING,
	ENTRY_RESET
};

struct bucket {
	__u64 entries[BUCKET_WAYS];
};

INLINE __u32 bucket_of(__u64 key, __u32 flow_bits)
{
	return key >> 32 >> (32 - flow_bits);
}

INLINE __u64 entry_for(__u64 key, __u16 backend)
{
	return key << KEY_BITS_OMITTED >> ENTRY_KEY_SHIFT << ENTRY_KEY_SHIFT |
	       (__u64)backend << ENTRY_BACKEND_SHIFT;
}

INLINE __u16 entry_backend(__u64 entry)
{
	return entry >> ENTRY_BACKEND_SHIFT;
}

INLINE __u64 entry_with_backend(__u64 entry, __u16 backend)
{
	return entry ^ (__u64)(entry_backend(entry) ^ backend) << ENTRY_BACKEND_SHIFT;
}

INLINE bool entry_same_flow(__u64 a, __u64 b)
{
	return !((a ^ b) >> ENTRY_KEY_SHIFT);
}

/* A hash of the flow and sequence number of each recent SYN on a slot in handover. */
#define RECENT_SYNS 65536

struct recent_syns {
	__u32 of[RECENT_SYNS];
};

/* Tracing. */

#define WHYS(X)                     \
	X(SETTLED, "settled")       \
	X(ENTRY, "entry")           \
	X(NEW, "new")               \
	X(OLD, "old")               \
	X(OVERFLOW, "overflow")     \
	X(OVER_BOUND, "over_bound") \
	X(FRAGMENT, "fragment")     \
	X(PING, "ping")

enum why {
#define X(id, name) WHY_##id,
	WHYS(X)
#undef X
};

enum trace_flag {
	TRACE_ON = 1 << 0,
	TRACE_DROPS = 1 << 1,
	TRACE_SERVICE = 1 << 2,
	TRACE_CLIENT = 1 << 3,
	TRACE_PORT = 1 << 4,
	TRACE_BACKEND = 1 << 5,
};

struct trace_filter {
	__u64 until; /* the program ends the trace itself, should the daemon die */
	union ip client, backend;
	__u32 service;
	__u32 rate;
	__be16 port;
	__u16 unused[3];
};

#define TRACE_FRAME 128
#define NO_SLOT 0xffffffff

struct trace_event {
	__u64 time;
	struct flow flow;
	__u32 ifindex, length, service, slot;
	__u16 backend;
	__u8 why, drop;
	__u32 is_error; /* ICMP; `flow` is then the one that it is about */
	__u8 frame[TRACE_FRAME];
};

/* Sampling. A packet that is forwarded to a backend with credits uses one, and is reported. */

struct sample_credits {
	__s32 of[BACKEND_IDS]; /* CPUs that race may take it below zero */
};

struct sample_record {
	struct flow flow;
	__u32 backend, length;
};

/* What happens to packets besides forwarding and drops. Add at the end only. */
#define EVENTS(X)                                   \
	X(TOO_BIG_SENT, "too_big_sent")             \
	X(TOO_BIG_SUPPRESSED, "too_big_suppressed") \
	X(PING_ANSWERED, "pings_answered")          \
	X(ICMP_FORWARDED, "icmp_forwarded")

enum event_kind {
#define X(id, name) EVENT_##id,
	EVENTS(X)
#undef X
	EVENT_COUNT
};

struct allowance {
	__u64 second, used;
};

struct cpu_state {
	__u64 drops[32];
	__u64 events[16];
	__u64 overflows;
	struct allowance too_big, trace;
	struct trace_event event;
};

/* The program's global data, which the daemon maps. All zero, it passes every packet. */
struct shared {
	__u32 active_index;
	__u32 trace_flags;
	__u32 flow_bits;    /* the flow table has 2^flow_bits buckets */
	__u32 flows_frozen; /* no entry comes, closes or goes while the daemon moves the table */
	__u32 sampling;	    /* some backend may have sample credits */
	__u32 unused[11];
	struct trace_filter trace;
	__u64 unused_too;
	struct index indexes[2];
	struct backend_record backends[BACKEND_IDS];
	struct backend_extra extras[BACKEND_IDS];
	__s32 open[MAX_SERVICE_IDS];
	__u32 table_ids[MAX_SERVICE_IDS]; /* for the daemon alone: see dataplane/table.c */
};

_Static_assert(sizeof(struct backend_record) == 64 &&
		       __builtin_offsetof(struct shared, backends) % 64 == 0,
	       "a backend is one cache line");
_Static_assert(DROP_COUNT <= 32 && EVENT_COUNT <= 16, "the counters have room");
