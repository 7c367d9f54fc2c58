/* Sends a set number of SYNs, each of another flow, and never completes a handshake. */
#include <netinet/tcp.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "traffic.h"

#define FIRST_PORT 1024
#define PORTS (65536 - FIRST_PORT)

static union endpoint source;
static json_int_t sent;
static int fd = -1;

static uint32_t sum_words(const void *data, size_t size)
{
	const uint8_t *bytes = data;
	uint32_t sum = 0;

	for (size_t i = 0; i < size; i += 2)
		sum += bytes[i] << 8 | bytes[i + 1];
	return sum;
}

static uint32_t sum_address(const union endpoint *endpoint)
{
	if (endpoint->any.sa_family == AF_INET)
		return sum_words(&endpoint->v4.sin_addr, sizeof(endpoint->v4.sin_addr));
	return sum_words(&endpoint->v6.sin6_addr, sizeof(endpoint->v6.sin6_addr));
}

static uint16_t checksum(const struct tcphdr *syn)
{
	uint32_t sum = sum_address(&source) + sum_address(&target) + IPPROTO_TCP + sizeof(*syn) +
		       sum_words(syn, sizeof(*syn));

	while (sum >> 16)
		sum = (sum & 0xffff) + (sum >> 16);
	return htons(~sum);
}

/* A source sends from each of its ports, and then the next one takes over. */
static void change_source(void)
{
	union endpoint peer = target;

	if (fd >= 0)
		close(fd);
	source = source_for(sent / PORTS);
	fd = socket_from(&source, SOCK_RAW, IPPROTO_TCP);
	peer.v4.sin_port = 0;
	MUST(!connect(fd, &peer.any, sizeof(peer)));
}

static void tick(double elapsed)
{
	json_int_t count = (json_int_t)setting("count");
	static double credit;

	for (int n = due(&credit, setting("rate"), elapsed); n > 0 && sent < count; n--) {
		struct tcphdr syn;

		memset(&syn, 0, sizeof(syn));
		syn.th_sport = htons(FIRST_PORT + sent % PORTS);
		syn.th_dport = target.v4.sin_port;
		syn.th_seq = random();
		syn.th_off = sizeof(syn) / 4;
		syn.th_flags = TH_SYN;
		syn.th_win = htons(65535);
		syn.th_sum = checksum(&syn);
		if (send(fd, &syn, sizeof(syn), 0) < 0)
			return;
		if (++sent % PORTS == 0)
			change_source();
	}
}

static void command(const char *word)
{
	(void)word;
	reply(json_pack("{sI}", "sent", sent));
}

static void start(void)
{
	change_source();
	command("report");
}

const struct mode flood_mode = { "flood", start, tick, command };
