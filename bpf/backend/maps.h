/* The rules that say what is ours, and the counters. */
#pragma once

#include <linux/bpf.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "backend.h"

/* Never changed once attached: `shunt host` swaps in a new program with new rules. */
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1); /* set at load time */
	__type(key, struct rule_key);
	__type(value, struct rule_value);
} host_rules SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, COUNTER_CAPACITY);
	__type(key, __u32);
	__type(value, __u64);
} host_counters SEC(".maps");

/* Holds BACKEND_LAYOUT, for user space alone. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} host_layout SEC(".maps");

static __always_inline const struct rule_value *find_rule(enum rule_kind kind,
							  const struct backend_address *vip,
							  const struct backend_address *subject)
{
	struct rule_key key = {
		.bits = RULE_FIXED_BITS + 8 * sizeof(subject->words),
		.kind = kind,
		.vip = *vip,
	};

	if (subject)
		key.subject = *subject;
	return bpf_map_lookup_elem(&host_rules, &key);
}

static __always_inline void count(__u32 counter)
{
	__u64 *value = bpf_map_lookup_elem(&host_counters, &counter);

	if (value)
		++*value;
}
