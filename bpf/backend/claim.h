/* Second chance, first half: whether a packet belongs to this host. */
#pragma once

#include <linux/tcp.h>

#include "backend/ip.h"

#define MAX_EXTENSION_HEADERS 8
#define IPV6_FRAGMENT_OFFSET 0xfff8
#define IPV6_MORE_FRAGMENTS 1
#define PROTOCOL_HIP 139
#define PROTOCOL_SHIM6 140
#define PROTOCOL_EXPERIMENT_1 253
#define PROTOCOL_EXPERIMENT_2 254
#define ICMP_HEADER_SIZE 8
#define ICMP_UNREACHABLE 3
#define ICMP_TIME_EXCEEDED 11
#define ICMP_PARAMETER_PROBLEM 12
#define ICMPV6_FIRST_INFORMATIONAL 128

enum claim {
	CLAIM_NONE,
	CLAIM_CLOSED, /* a connection ended here, but another backend may have its ports by now */
	CLAIM_OURS,
};

enum piece {
	PIECE_WHOLE,
	PIECE_FIRST,
	PIECE_LATER,
};

struct datagram {
	struct backend_address source, destination;
	__u32 id;
};

struct transport {
	__u32 offset, protocol;
	__u32 piece, id;
};

/* Only a datagram's first piece has ports, so the later ones follow what it did. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 4096);
	__type(key, struct datagram);
	__type(value, __u32); /* enum claim */
} host_fragments SEC(".maps");

static __always_inline bool is_extension(__u32 protocol)
{
	return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING ||
	       protocol == IPPROTO_FRAGMENT || protocol == IPPROTO_DSTOPTS ||
	       protocol == IPPROTO_AH || protocol == IPPROTO_MH || protocol == PROTOCOL_HIP ||
	       protocol == PROTOCOL_SHIM6 || protocol == PROTOCOL_EXPERIMENT_1 ||
	       protocol == PROTOCOL_EXPERIMENT_2;
}

static __always_inline bool skip_extension(struct __sk_buff *skb, struct transport *l4)
{
	struct {
		__u8 next, length;
		__be16 fragment;
		__be32 id;
	} header;

	if (l4->piece == PIECE_LATER || !is_extension(l4->protocol) ||
	    bpf_skb_load_bytes(skb, l4->offset, &header, sizeof(header)))
		return false;
	if (l4->protocol == IPPROTO_FRAGMENT) {
		if (header.fragment & bpf_htons(IPV6_FRAGMENT_OFFSET))
			l4->piece = PIECE_LATER;
		else if (header.fragment & bpf_htons(IPV6_MORE_FRAGMENTS))
			l4->piece = PIECE_FIRST;
		l4->id = header.id;
		l4->offset += sizeof(header);
	} else if (l4->protocol == IPPROTO_AH) {
		l4->offset += (header.length + 2) * 4;
	} else {
		l4->offset += (header.length + 1) * 8;
	}
	l4->protocol = header.next;
	return true;
}

static __always_inline void find_transport(struct __sk_buff *skb, const struct ip *ip,
					   struct transport *l4)
{
	*l4 = (struct transport){ .offset = ip->payload, .protocol = ip->protocol };
	if (!is_v4(ip)) {
		for (int i = 0; i < MAX_EXTENSION_HEADERS && skip_extension(skb, l4); i++)
			;
		return;
	}
	if (ip->raw.v4.frag_off & bpf_htons(IP_FRAGMENT_OFFSET))
		l4->piece = PIECE_LATER;
	else if (ip->raw.v4.frag_off & bpf_htons(IP_MORE_FRAGMENTS))
		l4->piece = PIECE_FIRST;
	l4->id = ip->raw.v4.id | ip->protocol << 16;
}

/* `tcp` has the ports as a packet from the client would, and the flags if it is one. */
static __always_inline enum claim ask_sockets(struct __sk_buff *skb, struct ip *ip,
					      struct tcphdr *tcp)
{
	struct bpf_sock_tuple tuple;
	struct bpf_sock *socket;
	enum claim claim = CLAIM_OURS;

	if (is_v4(ip)) {
		tuple.ipv4.saddr = ip->source.words[0];
		tuple.ipv4.daddr = ip->destination.words[0];
		tuple.ipv4.sport = tcp->source;
		tuple.ipv4.dport = tcp->dest;
		socket =
			bpf_skc_lookup_tcp(skb, &tuple, sizeof(tuple.ipv4), BPF_F_CURRENT_NETNS, 0);
	} else {
		__builtin_memcpy(tuple.ipv6.saddr, ip->source.words, sizeof(tuple.ipv6.saddr));
		__builtin_memcpy(tuple.ipv6.daddr, ip->destination.words, sizeof(tuple.ipv6.daddr));
		tuple.ipv6.sport = tcp->source;
		tuple.ipv6.dport = tcp->dest;
		socket =
			bpf_skc_lookup_tcp(skb, &tuple, sizeof(tuple.ipv6), BPF_F_CURRENT_NETNS, 0);
	}
	if (!socket)
		return CLAIM_NONE;
	if (socket->state == BPF_TCP_TIME_WAIT)
		claim = CLAIM_CLOSED;
	else if (socket->state == BPF_TCP_LISTEN &&
		 bpf_tcp_check_syncookie(socket, &ip->raw, sizeof(ip->raw), tcp, sizeof(*tcp)))
		claim = CLAIM_NONE;
	bpf_sk_release(socket);
	return claim;
}

static __always_inline bool is_icmp_error(struct __sk_buff *skb, const struct ip *ip,
					  const struct transport *l4)
{
	__u8 type;

	if (l4->protocol != (is_v4(ip) ? IPPROTO_ICMP : IPPROTO_ICMPV6) ||
	    bpf_skb_load_bytes(skb, l4->offset, &type, sizeof(type)))
		return false;
	if (!is_v4(ip))
		return type < ICMPV6_FIRST_INFORMATIONAL;
	return type == ICMP_UNREACHABLE || type == ICMP_TIME_EXCEEDED ||
	       type == ICMP_PARAMETER_PROBLEM;
}

/* Turns an ICMP error into the addresses and ports of the connection that it quotes. */
static __always_inline bool read_quote(struct __sk_buff *skb, struct ip *ip, struct transport *l4,
				       struct tcphdr *tcp)
{
	struct backend_address client;
	__be16 ports[2];

	if (!read_ip(skb, l4->offset + ICMP_HEADER_SIZE, ip->source.version, ip))
		return false;
	find_transport(skb, ip, l4);
	if (l4->protocol != IPPROTO_TCP || l4->piece == PIECE_LATER ||
	    bpf_skb_load_bytes(skb, l4->offset, ports, sizeof(ports)))
		return false;
	client = ip->destination;
	ip->destination = ip->source;
	ip->source = client;
	*tcp = (struct tcphdr){ .source = ports[1], .dest = ports[0] };
	return true;
}

/* The stack has no room for a second `struct ip`, so the quote borrows the packet's. */
static __always_inline enum claim claim_icmp_error(struct __sk_buff *skb, struct ip *ip,
						   struct transport *l4, struct tcphdr *tcp)
{
	__u32 offset = ip->offset;
	enum claim claim = read_quote(skb, ip, l4, tcp) ? ask_sockets(skb, ip, tcp) : CLAIM_OURS;

	read_ip(skb, offset, ip->source.version, ip);
	return claim;
}

/* What names no TCP connection is kept, since no other backend would know better. */
static __always_inline enum claim claim_transport(struct __sk_buff *skb, struct ip *ip,
						  struct transport *l4)
{
	struct tcphdr tcp;

	if (is_icmp_error(skb, ip, l4))
		return claim_icmp_error(skb, ip, l4, &tcp);
	if (l4->protocol != IPPROTO_TCP || bpf_skb_load_bytes(skb, l4->offset, &tcp, sizeof(tcp)) ||
	    (tcp.syn && !tcp.ack))
		return CLAIM_OURS;
	return ask_sockets(skb, ip, &tcp);
}

/* Gives an `enum claim`. */
__noinline int claim_packet(struct __sk_buff *skb, struct ip *ip)
{
	struct datagram datagram;
	struct transport l4;
	__u32 claim, piece, *earlier;

	if (!ip)
		return CLAIM_OURS;
	find_transport(skb, ip, &l4);
	datagram = (struct datagram){ ip->source, ip->destination, l4.id };
	piece = l4.piece;
	if (piece == PIECE_LATER) {
		earlier = bpf_map_lookup_elem(&host_fragments, &datagram);
		return earlier ? *earlier : CLAIM_OURS;
	}
	claim = claim_transport(skb, ip, &l4);
	if (piece == PIECE_FIRST)
		bpf_map_update_elem(&host_fragments, &datagram, &claim, BPF_ANY);
	return claim;
}
