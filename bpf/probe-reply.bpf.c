/*
 * A packet socket's filter: of all that this host receives, it keeps replies to `via: vip` probes.
 */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <stddef.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "probe_reply.h"

/* Each probe renews its entry, so those that are no longer used can be left to age out. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 32768);
	__type(key, struct reply_addresses);
	__type(value, __u8);
} awaited SEC(".maps");

SEC("socket")
int probe_reply(struct __sk_buff *skb)
{
	struct reply_addresses key = {};

	if (skb->protocol == bpf_htons(ETH_P_IP))
		bpf_skb_load_bytes(skb, offsetof(struct iphdr, saddr), &key, 8);
	else
		bpf_skb_load_bytes(skb, offsetof(struct ipv6hdr, saddr), &key, 32);
	return bpf_map_lookup_elem(&awaited, &key) ? skb->len : 0;
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
