/* ICMP and ICMPv6: errors follow their flow, VIPs answer ping, and we say "too big". */
#pragma once

#include "encap.h"
#include "steer.h"

/* linux/icmp.h pulls in the C library. */
#define ICMP_ECHO_REPLY 0
#define ICMP_UNREACHABLE 3
#define ICMP_FRAGMENTATION_NEEDED 4
#define ICMP_ECHO 8
#define ICMP_TIME_EXCEEDED 11
#define ICMP_PARAMETER_PROBLEM 12

#define IPV4_ERROR_SIZE 576	/* RFC 1812, 4.3.2.3 */
#define IPV6_ERROR_SIZE 1280	/* RFC 4443, 2.4 */
#define TOO_BIG_PER_SECOND 1000 /* on each CPU */
#define CHUNK 64

struct icmp {
	__u8 type, code;
	__u16 checksum;
	__be32 rest;
};

INLINE __u8 icmp_protocol(bool ipv6)
{
	return ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP;
}

INLINE bool is_error(__u8 type, bool ipv6)
{
	if (ipv6)
		return type < ICMPV6_ECHO_REQUEST;
	return type == ICMP_UNREACHABLE || type == ICMP_TIME_EXCEEDED ||
	       type == ICMP_PARAMETER_PROBLEM;
}

/* Only a packet from one other host to this one alone is answered (RFC 1122, 3.2.2). */
INLINE bool may_answer(const struct xdp_md *ctx, const struct flow *flow)
{
	const struct ethhdr *ethernet = header_at(ctx, 0, ETH_HLEN);
	__u8 first = flow->client.word[0];

	if (!ethernet || ethernet->h_dest[0] & 1)
		return false;

	return first && (flow->ipv6 ? first != 0xff : first != 127 && first < 224);
}

/*
 * Sends the ICMP message that lies `offset` bytes into the frame back to the packet's sender. The
 * offset is negative where the message begins in room that is yet to be made.
 */
STAGE turn_around(struct xdp_md *ctx, const struct packet *packet, const struct icmp *icmp,
		  int offset, __u32 size)
{
	union {
		struct ethhdr ethernet;
		__u8 bytes[32];
	} link = {};
	__u8 mac[ETH_ALEN];

	if (!packet || !icmp ||
	    bpf_xdp_load_bytes(ctx, 0, &link, bounded_size(packet->l3, sizeof(link))))
		return -1;
	__builtin_memcpy(mac, link.ethernet.h_dest, ETH_ALEN);
	__builtin_memcpy(link.ethernet.h_dest, link.ethernet.h_source, ETH_ALEN);
	__builtin_memcpy(link.ethernet.h_source, mac, ETH_ALEN);

	bool ipv6 = packet->flow.ipv6;
	__u32 l4 = packet->l3 + ip_header_size(ipv6);
	struct icmp message = *icmp;
	union ip header[3] = {};
	struct outer outer = {
		.source = &packet->flow.vip,
		.destination = &packet->flow.client,
		.payload_size = size,
		.id_df = packet->id_df & bpf_htonl(0xffff0000),
		.protocol = icmp_protocol(ipv6),
	};

	write_ip(header, ipv6, &outer);
	return bpf_xdp_adjust_head(ctx, offset - l4) ||
	       bpf_xdp_store_bytes(ctx, 0, &link, bounded_size(packet->l3, sizeof(link))) ||
	       bpf_xdp_store_bytes(ctx, packet->l3, header, ip_header_size(ipv6)) ||
	       bpf_xdp_store_bytes(ctx, l4, &message, sizeof(message));
}

INLINE int answer_ping(struct xdp_md *ctx, const struct packet *packet, struct icmp reply)
{
	__u8 type = packet->flow.ipv6 ? ICMPV6_ECHO_REPLY : ICMP_ECHO_REPLY;

	/* RFC 1624, equation 3. Swapping the addresses leaves the pseudo-header's sum as it is. */
	reply.checksum = checksum_of((__u16)~reply.checksum + (__u16) ~(__u16)reply.type + type);
	/* An all-zero message is the one case in which that gives the wrong zero. */
	if (!reply.checksum && !reply.rest)
		reply.checksum = 0xffff;
	reply.type = type;
	if (turn_around(ctx, packet, &reply, packet->l4, packet->l3 + packet->length - packet->l4))
		return DROP_NO_HEADROOM;
	count_event(EVENT_PING_ANSWERED);
	return TURNED_AROUND;
}

/* An error quotes a packet that a backend sent. It takes that one's flow, the other way round. */
STAGE adopt_quoted_flow(struct xdp_md *ctx, struct packet *packet, int flags)
{
	if (!packet)
		return NOT_OURS;

	struct packet quote = { .flow.ipv6 = packet->flow.ipv6,
				.l3 = packet->l4 + sizeof(struct icmp) };
	__u32 end = packet->l3 + packet->length;
	int unmatched = flags & VIP_IS_LOCAL ? NOT_OURS : DROP_ICMP_UNMATCHED;

	if (parse_ip(ctx, &quote) || quote.l3 + ip_header_size(quote.flow.ipv6) > end)
		return unmatched;
	if (!same_ip(&quote.flow.client, &packet->flow.vip) || !is_transport(quote.flow.protocol))
		return NOT_OURS;
	read_ports(ctx, end, &quote);
	packet->flow.client = quote.flow.vip;
	packet->flow.ports = quote.flow.ports << 16 | quote.flow.ports >> 16;
	packet->flow.protocol = quote.flow.protocol;
	packet->has_ports = quote.has_ports;
	return GO_ON;
}

INLINE int read_icmp(struct xdp_md *ctx, struct packet *packet, struct decision *decision)
{
	int flags = vip_flags(packet);

	if (!flags || packet->piece)
		return NOT_OURS;

	const struct icmp *icmp = header_at(ctx, packet->l4, sizeof(*icmp));
	bool ipv6 = packet->flow.ipv6;

	if (!icmp || packet->l4 + sizeof(*icmp) > packet->l3 + packet->length)
		return DROP_MALFORMED_L4;
	decision->is_error = is_error(icmp->type, ipv6);
	if (decision->is_error)
		return adopt_quoted_flow(ctx, packet, flags);
	if (icmp->type != (ipv6 ? ICMPV6_ECHO_REQUEST : ICMP_ECHO) || flags & VIP_IS_LOCAL ||
	    !may_answer(ctx, &packet->flow))
		return NOT_OURS;
	decision->why = WHY_PING;
	return answer_ping(ctx, packet, *icmp);
}

/* The 16-bit sum of up to CHUNK bytes of the frame. */
STAGE sum_chunk(struct xdp_md *ctx, __u32 offset, __u32 size)
{
	__u32 words[CHUNK / 4] = {};
	__u64 sum = 0;

	bpf_xdp_load_bytes(ctx, offset, words, bounded_size(size, CHUNK));
	for (int i = 0; i < CHUNK / 4; i++)
		sum += words[i];
	return (__u16)~checksum_of(sum);
}

INLINE __u16 error_checksum(struct xdp_md *ctx, const struct packet *packet,
			    const struct icmp *icmp, __u32 quoted)
{
	__u64 sum = (__u64)(icmp->type | icmp->code << 8) + icmp->rest;

	for (__u32 at = 0; at < IPV6_ERROR_SIZE && at < quoted; at += CHUNK)
		sum += (__u16)sum_chunk(ctx, packet->l3 + at,
					quoted - at < CHUNK ? quoted - at : CHUNK);
	if (packet->flow.ipv6) {
		sum += bpf_htons(quoted + sizeof(*icmp)) + bpf_htons(IPPROTO_ICMPV6);
		for (int i = 0; i < 4; i++)
			sum += (__u64)packet->flow.client.word[i] + packet->flow.vip.word[i];
	}
	return checksum_of(sum);
}

/* Turns the packet into the error about it. Returns whether there is one to send. */
STAGE say_too_big(struct xdp_md *ctx, const struct packet *packet, __u32 mtu)
{
	struct cpu_state *cpu = this_cpu();

	if (!packet || !cpu || !may_answer(ctx, &packet->flow))
		return false;

	bool ipv6 = packet->flow.ipv6;

	if (!ipv6 && packet->piece == PIECE_LATER)
		return false;
	if (!allowed(&cpu->too_big, bpf_ktime_get_ns(), TOO_BIG_PER_SECOND)) {
		cpu->events[EVENT_TOO_BIG_SUPPRESSED]++;
		return false;
	}

	struct icmp icmp = {
		.type = ipv6 ? ICMPV6_PKT_TOOBIG : ICMP_UNREACHABLE,
		.code = ipv6 ? 0 : ICMP_FRAGMENTATION_NEEDED,
		.rest = bpf_htonl(mtu),
	};
	__u32 quoted =
		(ipv6 ? IPV6_ERROR_SIZE : IPV4_ERROR_SIZE) - ip_header_size(ipv6) - sizeof(icmp);

	if (quoted > packet->length)
		quoted = packet->length;
	icmp.checksum = error_checksum(ctx, packet, &icmp, quoted);
	if (bpf_xdp_adjust_tail(ctx, packet->l3 + quoted - bpf_xdp_get_buff_len(ctx)) ||
	    turn_around(ctx, packet, &icmp, packet->l3 - sizeof(icmp), quoted + sizeof(icmp)))
		return false;
	cpu->events[EVENT_TOO_BIG_SENT]++;
	return true;
}
