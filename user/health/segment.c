#include "health/segment.h"

#include <errno.h>
#include <netinet/icmp6.h>
#include <netinet/ip.h>
#include <netinet/ip6.h>
#include <netinet/ip_icmp.h>
#include <netinet/tcp.h>
#include <netinet/udp.h>
#include <string.h>
#include <sys/param.h>

#define ICMP_HEADER_SIZE 8

static uint16_t get16(const uint8_t *at)
{
	return at[0] << 8 | at[1];
}

static void put16(uint8_t *at, uint16_t value)
{
	at[0] = value >> 8;
	at[1] = value;
}

/* These two return the size of the headers, or 0, and cut `*size` to what the packet claims. */
static size_t read_ipv4(const uint8_t *packet, size_t *size, struct segment *out)
{
	struct iphdr ip;

	if (*size < sizeof(ip))
		return 0;
	memcpy(&ip, packet, sizeof(ip));
	out->source.address = address_from(AF_INET, &ip.saddr);
	out->destination.address = address_from(AF_INET, &ip.daddr);
	out->protocol = ip.protocol;
	*size = MIN(*size, ntohs(ip.tot_len));
	return ip.ihl < 5 || ntohs(ip.frag_off) & IP_OFFMASK ? 0 : ip.ihl * 4;
}

static size_t read_ipv6(const uint8_t *packet, size_t *size, struct segment *out)
{
	struct ip6_frag fragment;
	struct ip6_hdr ip;

	if (*size < sizeof(ip) + sizeof(fragment))
		return 0;
	memcpy(&ip, packet, sizeof(ip));
	out->source.address = address_from(AF_INET6, &ip.ip6_src);
	out->destination.address = address_from(AF_INET6, &ip.ip6_dst);
	out->protocol = ip.ip6_nxt;
	*size = MIN(*size, sizeof(ip) + ntohs(ip.ip6_plen));
	if (ip.ip6_nxt != IPPROTO_FRAGMENT)
		return sizeof(ip);
	memcpy(&fragment, packet + sizeof(ip), sizeof(fragment));
	out->protocol = fragment.ip6f_nxt;
	return fragment.ip6f_offlg & IP6F_OFF_MASK ? 0 : sizeof(ip) + sizeof(fragment);
}

/* Eight bytes after the IP header are all that an ICMP error is sure to quote. */
static bool read_ip(const uint8_t *packet, size_t size, struct segment *out)
{
	size_t header = 0;

	*out = (struct segment){ 0 };
	if (size && packet[0] >> 4 == 4)
		header = read_ipv4(packet, &size, out);
	else if (size && packet[0] >> 4 == 6)
		header = read_ipv6(packet, &size, out);
	if (!header || size < header + 8)
		return false;
	out->bytes = packet + header;
	out->size = size - header;
	out->source.port = get16(out->bytes);
	out->destination.port = get16(out->bytes + 2);
	return true;
}

static int unreachable_errno(const struct segment *icmp)
{
	uint8_t type = icmp->bytes[0], code = icmp->bytes[1];

	if (icmp->protocol == IPPROTO_ICMP && type == ICMP_DEST_UNREACH && code != ICMP_FRAG_NEEDED)
		return code == ICMP_PORT_UNREACH ? ECONNREFUSED : EHOSTUNREACH;
	if (icmp->protocol == IPPROTO_ICMPV6 && type == ICMP6_DST_UNREACH)
		return code == ICMP6_DST_UNREACH_NOPORT ? ECONNREFUSED : EHOSTUNREACH;
	return 0;
}

bool segment_read(const uint8_t *packet, size_t size, struct segment *out)
{
	struct segment quoted;
	int error;

	if (!read_ip(packet, size, out))
		return false;
	error = unreachable_errno(out);
	if (error && read_ip(out->bytes + ICMP_HEADER_SIZE, out->size - ICMP_HEADER_SIZE, &quoted))
		*out = (struct segment){ .source = quoted.destination,
					 .destination = quoted.source,
					 .protocol = quoted.protocol,
					 .error = error };
	return out->protocol == IPPROTO_UDP ||
	       (out->protocol == IPPROTO_TCP && (out->error || out->size >= sizeof(struct tcphdr)));
}

/* RFC 1071. No packet is long enough to overflow the sum. */
static uint32_t add_words(uint32_t sum, const void *data, size_t size)
{
	const uint8_t *bytes = data;

	for (size_t i = 0; i < size; i++)
		sum += i % 2 ? bytes[i] : bytes[i] << 8;
	return sum;
}

static uint16_t checksum(uint32_t sum)
{
	while (sum >> 16)
		sum = (sum >> 16) + (sum & 0xffff);
	return ~sum;
}

static size_t write_ipv4(const struct segment *segment, uint8_t ttl, uint8_t *packet)
{
	struct iphdr ip = { .version = 4,
			    .ihl = 5,
			    .tot_len = htons(sizeof(ip) + segment->size),
			    .frag_off = htons(IP_DF),
			    .ttl = ttl,
			    .protocol = segment->protocol };

	memcpy(&ip.saddr, segment->source.address.bytes, sizeof(ip.saddr));
	memcpy(&ip.daddr, segment->destination.address.bytes, sizeof(ip.daddr));
	memcpy(packet, &ip, sizeof(ip));
	put16(packet + offsetof(struct iphdr, check), checksum(add_words(0, packet, sizeof(ip))));
	return sizeof(ip);
}

static size_t write_ipv6(const struct segment *segment, uint8_t ttl, uint8_t *packet)
{
	struct ip6_hdr ip = { 0 };

	ip.ip6_vfc = 6 << 4;
	ip.ip6_plen = htons(segment->size);
	ip.ip6_nxt = segment->protocol;
	ip.ip6_hlim = ttl;
	memcpy(&ip.ip6_src, segment->source.address.bytes, sizeof(ip.ip6_src));
	memcpy(&ip.ip6_dst, segment->destination.address.bytes, sizeof(ip.ip6_dst));
	memcpy(packet, &ip, sizeof(ip));
	return sizeof(ip);
}

/* The checksum that arrived cannot be adjusted: offloads and GRO leave it unfinished. */
size_t segment_write(const struct segment *segment, uint8_t ttl, uint8_t packet[SEGMENT_MAX_PACKET])
{
	const struct address *source = &segment->source.address;
	size_t header = (source->family == AF_INET ? write_ipv4 : write_ipv6)(segment, ttl, packet);
	uint8_t *bytes = memcpy(packet + header, segment->bytes, segment->size);
	bool udp = segment->protocol == IPPROTO_UDP;
	uint8_t *check =
		bytes + (udp ? offsetof(struct udphdr, check) : offsetof(struct tcphdr, check));
	uint32_t sum = segment->protocol + segment->size;
	uint16_t result;

	put16(bytes, segment->source.port);
	put16(bytes + 2, segment->destination.port);
	if (udp)
		put16(bytes + offsetof(struct udphdr, len), segment->size);
	put16(check, 0);
	sum = add_words(sum, source->bytes, address_size(source));
	sum = add_words(sum, segment->destination.address.bytes, address_size(source));
	result = checksum(add_words(sum, bytes, segment->size));
	put16(check, udp && !result ? 0xffff : result);
	return header + segment->size;
}
