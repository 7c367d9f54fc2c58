/*
 * user/net against the real kernel. Each test has two fresh namespaces, joined by two veth pairs:
 *
 *   ours                                peer
 *   a0  192.0.2.1/24     2001:db8:a::1 ---- a1  192.0.2.2     2001:db8:a::2  02:00:00:00:0a:02
 *   b0  198.51.100.1/24  2001:db8:b::1 ---- b1  198.51.100.2  2001:db8:b::2  02:00:00:00:0b:02
 */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <fcntl.h>
#include <net/if.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "net/net.h"
#include "util/base.h"

#define DEADLINE_MS 30000

/* Runs the loop until the condition holds. */
#define await(condition)                                                  \
	for (uint64_t end = now_ms() + DEADLINE_MS; !(condition); turn()) \
		if (now_ms() > end)                                       \
	fail_msg("never came true: %s", #condition)

#define holds(...) (run(ours, __VA_ARGS__) == 0)
#define here(...) assert_int_equal(run(ours, __VA_ARGS__), 0)
#define there(...) assert_int_equal(run(peer, __VA_ARGS__), 0)

static int ours, peer;
static struct event_base *base;
static struct net *net;
static unsigned int reports;
static const struct next_hop *steady; /* must be READY at every turn of the loop */

__attribute__((format(printf, 2, 3))) static int run(int namespace, const char *format, ...)
{
	char command[1024] = "set -e; ";
	va_list arguments;
	int status;

	va_start(arguments, format);
	vsnprintf(command + strlen(command), sizeof(command) - strlen(command), format, arguments);
	va_end(arguments);
	assert_int_equal(setns(namespace, CLONE_NEWNET), 0);
	status = system(command);
	assert_int_equal(setns(ours, CLONE_NEWNET), 0);
	return status;
}

static inline void turn(void)
{
	event_base_loopexit(base, &(struct timeval){ .tv_usec = 10000 });
	event_base_dispatch(base);
}

static void count_report(void *context __attribute__((unused)))
{
	reports++;
	if (steady)
		assert_int_equal(steady->state, NEXT_HOP_READY);
}

static void reopen(void)
{
	struct error err;

	net_close(net);
	net = net_open(base, count_report, NULL, &err);
	assert_non_null(net);
}

static int new_namespace(void)
{
	assert_int_equal(unshare(CLONE_NEWNET), 0);
	return open("/proc/self/ns/net", O_RDONLY);
}

static void add_pair(char name, const char *subnet)
{
	/* The kernel reports a veth's carrier up to a second late if both ends have one index. */
	here("n=%c; ip link add ${n}0 index %d address 02:00:00:00:0$n:01 type veth"
	     " peer ${n}1 index 1%d address 02:00:00:00:0$n:02 netns /proc/self/fd/%d",
	     name, name, name, peer);
	for (int end = 0; end < 2; end++)
		assert_int_equal(
			run(end ? peer : ours,
			    "d=%c%d; cd /proc/sys/net; echo 0 >ipv6/conf/$d/accept_dad; echo 1 >ipv6/conf/$d/keep_addr_on_down;"
			    "echo 1 >ipv4/conf/$d/arp_ignore; echo 0 >ipv4/conf/$d/rp_filter; ip link set $d up;"
			    "ip addr add %s.%d/24 dev $d; ip addr add 2001:db8:%c::%d/64 dev $d",
			    name, end, subnet, end + 1, name, end + 1),
			0);
}

static int set_up(void **state __attribute__((unused)))
{
	peer = new_namespace();
	ours = new_namespace();
	here("ip link set lo up");
	add_pair('a', "192.0.2");
	add_pair('b', "198.51.100");
	base = event_base_new();
	net = NULL;
	steady = NULL;
	reopen();
	return 0;
}

static int tear_down(void **state __attribute__((unused)))
{
	net_close(net);
	event_base_free(base);
	close(ours);
	close(peer);
	return 0;
}

static struct address address(const char *text)
{
	struct address parsed;
	struct error err;

	assert_int_equal(address_parse(text, &parsed, &err), 0);
	return parsed;
}

static inline struct address numbered(int family, unsigned int number)
{
	struct address made = address(family == AF_INET ? "198.18.0.0" : "2001:db8:f::");

	made.bytes[address_size(&made) - 2] = number >> 8;
	made.bytes[address_size(&made) - 1] = number;
	return made;
}

static inline bool table_has(int table, int count)
{
	return holds(
		"[ $({ ip -4 route show table all proto 83; ip -6 route show table all proto 83; } | grep -c 'table %d ') = %d ]",
		table, count);
}

/* Makes the kernel give up on a neighbour in a moment. */
static inline void be_impatient(void)
{
	here("for f in /proc/sys/net/ipv?/neigh/[ab]0/retrans_time_ms; do echo 100 >$f; done");
}

static inline const struct next_hop *watch(const char *text)
{
	struct address parsed = address(text);

	return net_watch(net, &parsed);
}

/* Whether the hop is ready, with a MAC that ends in these two bytes. */
static inline bool reaches(const struct next_hop *hop, uint16_t mac)
{
	return hop->state == NEXT_HOP_READY && (hop->mac[4] << 8 | hop->mac[5]) == mac;
}

static inline bool fails(const struct next_hop *hop, const char *problem)
{
	return hop->state == NEXT_HOP_NONE && strstr(hop->problem, problem);
}

static inline void overrun(void)
{
	here("seq 0 29999 | awk '{ printf \"route add blackhole 198.19.%%d.%%d table 9\\n\", $1 / 256, $1 %% 256 }' | ip -batch -;"
	     "awk 'NR > 1 && $9 { lost = 1 } END { exit !lost }' /proc/net/netlink");
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
