/* The packets are Scapy's, from port 53 of a VIP to port 40000 of a balancer, with a TTL of 2. */
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "health/segment.h"
#include "util/base.h"

/* IP()/TCP()/"odd" */
static const uint8_t tcp4[] = { 0x45, 0x00, 0x00, 0x2b, 0x00, 0x00, 0x40, 0x00, 0x02, 0x06, 0x8c,
				0x96, 0xc6, 0x33, 0x64, 0x01, 0xc0, 0x00, 0x02, 0x02, 0x00, 0x35,
				0x9c, 0x40, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x50,
				0x18, 0x20, 0x00, 0x33, 0xb8, 0x00, 0x00, 0x6f, 0x64, 0x64 };

/* IPv6()/UDP()/"12345678" */
static const uint8_t udp6[] = { 0x60, 0x00, 0x00, 0x00, 0x00, 0x10, 0x11, 0x02, 0x20, 0x01,
				0x0d, 0xb8, 0x01, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00,
				0x00, 0x00, 0x00, 0x01, 0x20, 0x01, 0x0d, 0xb8, 0x00, 0x02,
				0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x02,
				0x00, 0x35, 0x9c, 0x40, 0x00, 0x10, 0x36, 0x0d, 0x31, 0x32,
				0x33, 0x34, 0x35, 0x36, 0x37, 0x38 };

/* The same, as the first fragment of 3,000 bytes. */
static const uint8_t fragment6[] = { 0x60, 0x00, 0x00, 0x00, 0x00, 0x18, 0x2c, 0x02, 0x20, 0x01,
				     0x0d, 0xb8, 0x01, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00,
				     0x00, 0x00, 0x00, 0x01, 0x20, 0x01, 0x0d, 0xb8, 0x00, 0x02,
				     0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x02,
				     0x11, 0x00, 0x00, 0x01, 0x00, 0x00, 0x00, 0x07, 0x00, 0x35,
				     0x9c, 0x40, 0x0b, 0xb8, 0x00, 0x01, 0x31, 0x32, 0x33, 0x34,
				     0x35, 0x36, 0x37, 0x38 };

/* Port unreachable, quoting 8 bytes of a TCP header. */
static const uint8_t refusal4[] = { 0x45, 0x00, 0x00, 0x38, 0x00, 0x00, 0x40, 0x00, 0x02, 0x01,
				    0x8c, 0x8e, 0xc6, 0x33, 0x64, 0x01, 0xc0, 0x00, 0x02, 0x02,
				    0x03, 0x03, 0x60, 0x87, 0x00, 0x00, 0x00, 0x00, 0x45, 0x00,
				    0x00, 0x28, 0x00, 0x01, 0x00, 0x00, 0x40, 0x06, 0x8e, 0x98,
				    0xc0, 0x00, 0x02, 0x02, 0xc6, 0x33, 0x64, 0x01, 0x9c, 0x40,
				    0x00, 0x35, 0x00, 0x00, 0x00, 0x00 };

static uint8_t written[SEGMENT_MAX_PACKET];

static void assert_becomes(const uint8_t *packet, size_t size, const uint8_t *expected,
			   size_t expected_size)
{
	struct segment segment;

	assert_true(segment_read(packet, size, &segment));
	assert_int_equal(segment.source.port, 53);
	assert_int_equal(segment.destination.port, 40000);
	assert_int_equal(segment_write(&segment, 2, written), expected_size);
	assert_memory_equal(written, expected, expected_size);
}

static void checksums_are_made_afresh_and_padding_is_cut(void **state)
{
	uint8_t padded[sizeof(tcp4) + 3] = { 0 };

	(void)state;
	memcpy(padded, tcp4, sizeof(tcp4));
	padded[36] ^= 0x55; /* the TCP checksum */
	assert_becomes(padded, sizeof(padded), tcp4, sizeof(tcp4));
	assert_becomes(udp6, sizeof(udp6), udp6, sizeof(udp6));
}

static void only_a_first_fragment_counts(void **state)
{
	uint8_t later[sizeof(fragment6)];
	struct segment segment;

	(void)state;
	assert_becomes(fragment6, sizeof(fragment6), udp6, sizeof(udp6));
	memcpy(later, fragment6, sizeof(later));
	later[42] = 1; /* the offset */
	assert_false(segment_read(later, sizeof(later), &segment));
}

static void an_icmp_error_stands_for_the_reply(void **state)
{
	struct segment segment;

	(void)state;
	assert_true(segment_read(refusal4, sizeof(refusal4), &segment));
	assert_int_equal(segment.error, ECONNREFUSED);
	assert_int_equal(segment.protocol, IPPROTO_TCP);
	assert_string_equal(endpoint_text(&segment.source).s, "198.51.100.1:53");
	assert_string_equal(endpoint_text(&segment.destination).s, "192.0.2.2:40000");
}

/* Each copy has just its own size, so that AddressSanitizer sees a read past its end. */
static void assert_needs(const uint8_t *packet, size_t size, size_t needed)
{
	for (size_t cut = 0; cut <= size; cut++) {
		uint8_t *copy = memcpy(xcalloc(cut, 1), packet, cut);
		struct segment segment;

		assert_int_equal(segment_read(copy, cut, &segment), cut >= needed);
		free(copy);
	}
}

static void short_packets_are_refused(void **state)
{
	(void)state;
	assert_needs(tcp4, sizeof(tcp4), 20 + 20);
	assert_needs(udp6, sizeof(udp6), 40 + 8);
	assert_needs(fragment6, sizeof(fragment6), 40 + 8 + 8);
	assert_needs(refusal4, sizeof(refusal4), 20 + 8 + 20 + 8);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(checksums_are_made_afresh_and_padding_is_cut),
		cmocka_unit_test(only_a_first_fragment_counts),
		cmocka_unit_test(an_icmp_error_stands_for_the_reply),
		cmocka_unit_test(short_packets_are_refused),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
