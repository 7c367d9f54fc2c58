/* Reads a packet's headers into a struct packet. Nothing here changes the frame. */
#pragma once

#include "state.h"

#define IP_DF 0x4000
#define IP_MF 0x2000
#define IP_OFFSET 0x1fff
#define IPV6_OFFSET 0xfff8
#define IPV6_MF 1
#define MAX_EXTENSIONS 8
#define MAX_VLANS 2
#define VLAN_SIZE 4

#define TCP_FIN 0x01
#define TCP_SYN 0x02
#define TCP_RST 0x04
#define TCP_ACK 0x10

struct extension {
	__u8 next, length;
	__be16 fragment_offset;
	__u32 fragment_id;
};

INLINE __u32 ip_header_size(bool ipv6)
{
	return ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr);
}

INLINE __be16 ether_type(bool ipv6)
{
	return bpf_htons(ipv6 ? ETH_P_IPV6 : ETH_P_IP);
}

/* Two loads. Through the header's own type, clang would make four. */
INLINE union ip ip_at(const __u64 *halves)
{
	return (union ip){ .half = { halves[0], halves[1] } };
}

/* Takes the fixed header's fields, and says whether it is one without options or fragments. */
INLINE bool read_ip(const void *header, bool ipv6, struct packet *packet)
{
	const struct iphdr *v4 = header;
	const struct ipv6hdr *v6 = header;
	const __u8 *bytes = header;

	packet->flow.ipv6 = ipv6;
	if (ipv6) {
		packet->flow.client = ip_at(header + offsetof(struct ipv6hdr, saddr));
		packet->flow.vip = ip_at(header + offsetof(struct ipv6hdr, daddr));
		packet->flow.protocol = v6->nexthdr;
		packet->length = bpf_ntohs(v6->payload_len) + sizeof(*v6);
		packet->tos = bpf_ntohs(*(const __be16 *)v6) >> 4;
		packet->id_df = bpf_htonl(IP_DF);
		return bytes[0] >> 4 == 6;
	}
	packet->flow.client = (union ip){ .half = { v4->saddr } };
	packet->flow.vip = (union ip){ .half = { v4->daddr } };
	packet->flow.protocol = v4->protocol;
	packet->length = bpf_ntohs(v4->tot_len);
	packet->tos = v4->tos;
	packet->id_df = *(const __u32 *)&v4->id & bpf_htonl(0xffff0000 | IP_DF);
	return bytes[0] == 0x45 && !(v4->frag_off & bpf_htons(IP_MF | IP_OFFSET));
}

/* Whether a TCP or UDP header is sound, given how many bytes it and its data may take. */
INLINE bool read_l4(const struct xdp_md *ctx, void *header, __s64 room, struct packet *packet)
{
	const struct udphdr *udp = header;
	const __u8 *tcp = header;
	__s64 size;

	if (packet->flow.protocol == IPPROTO_TCP) {
		if (header + sizeof(struct tcphdr) > (void *)(long)ctx->data_end)
			return false;
		size = tcp[12] >> 4 << 2;
		packet->tcp_flags = tcp[13];
		return size >= (__s64)sizeof(struct tcphdr) && size <= room;
	}
	size = bpf_ntohs(udp->len);
	return packet->flow.protocol == IPPROTO_UDP && size >= (__s64)sizeof(*udp) && size <= room;
}

/* The common packet: sound TCP or UDP, straight after the IP header at `l3`. */
INLINE bool parse_plain(const struct xdp_md *ctx, __u32 l3, bool ipv6, struct packet *packet)
{
	const __u32 size = ip_header_size(ipv6);
	void *ip = header_at(ctx, l3, size + sizeof(struct udphdr));

	if (!ip || !read_ip(ip, ipv6, packet))
		return false;
	packet->l3 = l3;
	packet->flow.ports = *(__u32 *)(ip + size);
	return read_l4(ctx, ip + size, (__s64)packet->length - size, packet);
}

INLINE bool is_in_first_buffer(const struct xdp_md *ctx, const struct packet *packet)
{
	return (void *)(long)ctx->data + packet->l3 + packet->length <= (void *)(long)ctx->data_end;
}

/* IANA's "IPv6 Extension Header Types", but for ESP, which hides what follows it. */
INLINE bool is_extension(__u8 protocol)
{
	switch (protocol) {
	case IPPROTO_HOPOPTS:
	case IPPROTO_ROUTING:
	case IPPROTO_FRAGMENT:
	case IPPROTO_AH:
	case IPPROTO_DSTOPTS:
	case IPPROTO_MH:
	case 139: /* HIP */
	case 140: /* Shim6 */
	case 253:
	case 254:
		return true;
	default:
		return false;
	}
}

INLINE enum piece piece_of(bool has_offset, bool has_more)
{
	return has_offset ? PIECE_LATER : has_more ? PIECE_FIRST : PIECE_WHOLE;
}

STAGE skip_extension(struct xdp_md *ctx, struct packet *packet)
{
	const struct extension *header =
		packet ? header_at(ctx, packet->l4, sizeof(*header)) : NULL;

	if (!header)
		return DROP_MALFORMED_IP;
	if (packet->flow.protocol == IPPROTO_FRAGMENT) {
		packet->piece = piece_of(header->fragment_offset & bpf_htons(IPV6_OFFSET),
					 header->fragment_offset & bpf_htons(IPV6_MF));
		packet->fragment_id = header->fragment_id;
		packet->l4 += sizeof(*header);
	} else if (packet->flow.protocol == IPPROTO_AH) {
		packet->l4 += (header->length + 2) * 4;
	} else {
		packet->l4 += (header->length + 1) * 8;
	}
	packet->flow.protocol = header->next;
	return GO_ON;
}

INLINE int parse_ipv6(struct xdp_md *ctx, struct packet *packet)
{
	const void *ip = header_at(ctx, packet->l3, sizeof(struct ipv6hdr));

	if (!ip)
		return NOT_OURS;
	if (!read_ip(ip, true, packet))
		return DROP_MALFORMED_IP;
	packet->l4 = packet->l3 + sizeof(struct ipv6hdr);
	for (int i = 0; is_extension(packet->flow.protocol) && packet->piece != PIECE_LATER; i++) {
		if (i == MAX_EXTENSIONS)
			return DROP_TOO_MANY_HEADERS;
		if (skip_extension(ctx, packet))
			return DROP_MALFORMED_IP;
	}
	return GO_ON;
}

INLINE int parse_ipv4(struct xdp_md *ctx, struct packet *packet)
{
	const struct iphdr *ip = header_at(ctx, packet->l3, sizeof(*ip));

	if (!ip)
		return NOT_OURS;
	read_ip(ip, false, packet);
	packet->l4 = packet->l3 + ip->ihl * 4;
	packet->piece =
		piece_of(ip->frag_off & bpf_htons(IP_OFFSET), ip->frag_off & bpf_htons(IP_MF));
	packet->fragment_id = ip->id | ip->protocol << 16;
	/* Each piece becomes an outer datagram, which needs an identification of its own. */
	packet->id_df ^= ip->frag_off & bpf_htons(IP_OFFSET);
	return ip->version == 4 && ip->ihl >= 5 ? GO_ON : DROP_MALFORMED_IP;
}

/*
 * Reads the IP header at packet->l3, of the family in packet->flow, and finds packet->l4. It serves
 * the packet that an ICMP error quotes too, and so does not expect the whole length to be there.
 */
STAGE parse_ip(struct xdp_md *ctx, struct packet *packet)
{
	int result;

	if (!packet)
		return NOT_OURS;
	result = packet->flow.ipv6 ? parse_ipv6(ctx, packet) : parse_ipv4(ctx, packet);
	if (!result && packet->l4 > packet->l3 + packet->length)
		return DROP_MALFORMED_IP;
	return result;
}

/* Takes the ports if they lie before `end`. */
INLINE void read_ports(const struct xdp_md *ctx, __u32 end, struct packet *packet)
{
	const __u32 *ports = header_at(ctx, packet->l4, sizeof(*ports));

	if (ports && packet->piece != PIECE_LATER && packet->l4 + sizeof(*ports) <= end) {
		packet->flow.ports = *ports;
		packet->has_ports = true;
	}
}

INLINE bool is_transport(__u8 protocol)
{
	return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP;
}

INLINE int parse_transport(const struct xdp_md *ctx, struct packet *packet)
{
	__s64 room = packet->l3 + packet->length - packet->l4;
	void *header = header_at(ctx, packet->l4, sizeof(struct udphdr));
	if (!header || room < (__s64)sizeof(struct udphdr))
		return DROP_MALFORMED_L4;
	/* A UDP length covers all pieces. A TCP header must be whole in the first (RFC 7112). */
	if (packet->piece == PIECE_FIRST && packet->flow.protocol == IPPROTO_UDP)
		room = 0xffff;
	return read_l4(ctx, header, room, packet) ? GO_ON : DROP_MALFORMED_L4;
}

INLINE bool parse_link(const struct xdp_md *ctx, struct packet *packet)
{
	for (__u32 l3 = ETH_HLEN; l3 <= ETH_HLEN + MAX_VLANS * VLAN_SIZE; l3 += VLAN_SIZE) {
		const __be16 *type = header_at(ctx, l3 - sizeof(*type), sizeof(*type));

		if (!type)
			break;
		if (*type == bpf_htons(ETH_P_8021Q) || *type == bpf_htons(ETH_P_8021AD))
			continue;
		packet->l3 = l3;
		packet->flow.ipv6 = *type == ether_type(true);
		return packet->flow.ipv6 || *type == ether_type(false);
	}
	return false;
}

/* Any frame. A drop reason from here holds only if the packet turns out to be for a VIP. */
STAGE parse(struct xdp_md *ctx, struct packet *packet)
{
	int result;

	if (!packet || !parse_link(ctx, packet))
		return NOT_OURS;
	result = parse_ip(ctx, packet);
	if (result)
		return result;
	if (is_transport(packet->flow.protocol))
		read_ports(ctx, packet->l3 + packet->length, packet);
	if (!header_at(ctx, packet->l3 + packet->length - 1, 1) &&
	    packet->l3 + packet->length > bpf_xdp_get_buff_len(ctx))
		return DROP_MALFORMED_IP;
	if (is_transport(packet->flow.protocol) && packet->piece != PIECE_LATER)
		return parse_transport(ctx, packet);
	return GO_ON;
}
