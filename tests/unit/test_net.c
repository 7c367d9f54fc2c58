/* Next hops and links. The kernel here may lack VLANs and bonds, so tests/kernels covers those. */
#include "net_support.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>

static bool sends_from(const struct next_hop *hop, const char *source)
{
	return !strcmp(address_text(&hop->source).s, source);
}

static void test_on_link(void **state __attribute__((unused)))
{
	const struct next_hop *v4 = watch("192.0.2.2"), *v6 = watch("2001:db8:b::2");

	assert_int_equal(v4->state, NEXT_HOP_PENDING);
	await(reaches(v4, 0x0a02) && reaches(v6, 0x0b02) && reports);
	assert_true(v4->on_link && v6->on_link);
	assert_int_equal(v4->ifindex, if_nametoindex("a0"));
	assert_int_equal(v6->ifindex, if_nametoindex("b0"));
	assert_memory_equal(v4->source_mac, "\x02\0\0\0\x0a\x01", 6);
	assert_true(sends_from(v4, "192.0.2.1") && sends_from(v6, "2001:db8:b::1"));
	assert_int_equal(v4->mtu, 1500);

	assert_ptr_equal(watch("192.0.2.2"), v4);
	net_unwatch(net, v4);
	here("ip link set a0 mtu 1400 address 02:00:00:00:0a:07");
	await(v4->mtu == 1400 && v4->source_mac[5] == 7);
	net_unwatch(net, v4);

	reopen();
	assert_true(reaches(watch("2001:db8:b::2"), 0x0b02));
}

static void test_routes_and_rules(void **state __attribute__((unused)))
{
	const struct next_hop *hop = watch("203.0.113.77");

	assert_true(fails(hop, "no route"));
	here("ip route add default via 192.0.2.2");
	await(reaches(hop, 0x0a02));
	assert_false(hop->on_link);

	steady = hop;
	here("ip route add 203.0.113.64/27 via inet6 2001:db8:b::2 mtu 1300 src 192.0.2.1");
	await(reaches(hop, 0x0b02));
	assert_int_equal(hop->mtu, 1300);
	assert_true(sends_from(hop, "192.0.2.1"));
	here("ip route add default via 198.51.100.2 table 7; ip rule add to 203.0.113.77 table 7");
	await(hop->mtu == 1500 && sends_from(hop, "198.51.100.1"));
	/* The kernel drops the route in table 7 without an event. */
	here("ip addr del 198.51.100.1/24 dev b0; ip route flush 203.0.113.64/27");
	await(reaches(hop, 0x0a02));

	steady = NULL;
	here("ip route add blackhole 203.0.113.77");
	await(fails(hop, "blackhole"));
	here("ip route replace prohibit 203.0.113.77");
	await(fails(hop, "prohibit"));
	here("ip tuntap add t0 mode tun; ip link set t0 up; ip route replace 203.0.113.77 dev t0");
	await(fails(hop, "not Ethernet"));
	assert_true(fails(watch("192.0.2.255"), "not a unicast"));
}

static void test_no_source(void **state __attribute__((unused)))
{
	const struct next_hop *hop = watch("2001:db8:a::2");

	here("ip -6 addr flush scope global; ip route replace 2001:db8:a::/64 dev a0");
	await(fails(hop, "no source address"));
	here("ip addr add 2001:db8:c::1 dev lo");
	await(reaches(hop, 0x0a02) && sends_from(hop, "2001:db8:c::1"));
}

static void test_local(void **state __attribute__((unused)))
{
	static const char *const texts[] = { "192.0.2.9", "2001:db8:a::9" };

	for (size_t i = 0; i < ARRAY_SIZE(texts); i++) {
		const struct next_hop *hop = watch(texts[i]);
		struct address own = address(texts[i]);

		assert_false(net_is_local(net, &own));
		here("ip addr add %s dev lo; ip addr add %s dev b0", texts[i], texts[i]);
		await(hop->state == NEXT_HOP_LOCAL && net_is_local(net, &own));
		here("ip -o addr show lo to %s | while read -r _ _ _ a _; do ip addr del $a dev lo; done",
		     texts[i]);
		turn();
		assert_true(net_is_local(net, &own));
		here("ip addr flush to %s", texts[i]);
		await(hop->state != NEXT_HOP_LOCAL && !net_is_local(net, &own));
	}
}

static void test_links(void **state __attribute__((unused)))
{
	const struct next_hop *v4 = watch("192.0.2.2"), *v6 = watch("2001:db8:a::2");

	await(reaches(v4, 0x0a02) && reaches(v6, 0x0a02));
	assert_string_equal(net_link(net, "a0")->kind, "veth");
	there("ip link set a1 down");
	await(fails(v4, "no carrier") && fails(v6, "no carrier") && !net_link(net, "a0")->up);
	there("ip link set a1 up");
	await(reaches(v4, 0x0a02) && reaches(v6, 0x0a02));

	here("ip link add br0 type bridge; ip link set b0 master br0");
	await(net_link(net, "b0")->master == (int)if_nametoindex("br0"));
	here("ip link set b0 nomaster; ip link del a0");
	await(!net_link(net, "a0") && fails(v4, "no route") && fails(v6, "no route"));
	assert_int_equal(net_link(net, "b0")->master, 0);
}

static void test_xdp_program_is_followed(void **state __attribute__((unused)))
{
	static const struct bpf_insn pass[] = {
		{ .code = BPF_ALU64 | BPF_MOV | BPF_K, .dst_reg = BPF_REG_0, .imm = XDP_PASS },
		{ .code = BPF_JMP | BPF_EXIT },
	};
	int fd = bpf_prog_load(BPF_PROG_TYPE_XDP, NULL, "GPL", pass, ARRAY_SIZE(pass), NULL);
	int ifindex = if_nametoindex("a0");
	uint32_t id;

	assert_int_equal(bpf_xdp_attach(ifindex, fd, 0, NULL), 0);
	assert_int_equal(bpf_xdp_query_id(ifindex, 0, &id), 0);
	await(net_link(net, "a0")->xdp.program_id == id && reports);
	assert_true(net_link(net, "a0")->xdp.native);
	reports = 0;
	here("ip link set dev a0 xdp off");
	await(!net_link(net, "a0")->xdp.program_id && reports);
	close(fd);
}

static void test_neighbour_fails_and_returns(void **state __attribute__((unused)))
{
	const struct next_hop *v4, *v6;

	be_impatient();
	v4 = watch("192.0.2.9");
	v6 = watch("2001:db8:a::9");
	await(fails(v4, "ARP") && fails(v6, "neighbour discovery"));
	there("ip addr add 192.0.2.9/24 dev a1; ip addr add 2001:db8:a::9/64 dev a1");
	await(reaches(v4, 0x0a02) && reaches(v6, 0x0a02));
}

static void test_mac_outlives_its_entry(void **state __attribute__((unused)))
{
	const struct next_hop *hop = watch("192.0.2.2");

	await(reaches(hop, 0x0a02));
	steady = hop;
	there("ip link set a1 address 02:00:00:00:0a:03");
	here("ip neigh flush all");
	await(reaches(hop, 0x0a03));
	/* The probes to the old MAC fail, and the search that follows finds the new one. */
	be_impatient();
	there("ip link set a1 address 02:00:00:00:0a:04");
	here("ip neigh change 192.0.2.2 dev a0 nud probe");
	await(reaches(hop, 0x0a04));
}

static void test_refresh_spares_others_entries(void **state __attribute__((unused)))
{
	const struct next_hop *fixed, *learned, *v4, *v6;

	be_impatient();
	here("ip neigh add 192.0.2.8 dev a0 lladdr 02:00:00:00:0e:08 nud stale extern_learn");
	learned = watch("192.0.2.8");
	fixed = watch("192.0.2.7");
	/* It turns permanent after we have decided to ask for it. */
	here("ip neigh add 192.0.2.7 dev a0 lladdr 02:00:00:00:0e:07");
	await(reaches(fixed, 0x0e07));
	/* Only our refresh can find these dead, and it comes to them after the others. */
	here("for a in 192.0.2.9 2001:db8:a::9; do ip neigh add $a dev a0 lladdr 02:00:00:00:0e:09 nud reachable; done");
	v4 = watch("192.0.2.9");
	v6 = watch("2001:db8:a::9");
	assert_true(reaches(v4, 0x0e09) && reaches(v6, 0x0e09));
	await(fails(v4, "ARP") && fails(v6, "neighbour discovery"));
	assert_true(reaches(fixed, 0x0e07) && reaches(learned, 0x0e08));
	here("ip neigh show 192.0.2.7 | grep -q PERMANENT; ip neigh show 192.0.2.8 | grep -q extern_learn");
}

static size_t count_reaching(const struct next_hop **hops, size_t count, uint16_t mac)
{
	size_t found = 0;

	for (size_t i = 0; i < count; i++)
		found += reaches(hops[i], mac);
	return found;
}

/* The route has the weights 1 on a0 and 3 on b0. */
static void check_multipath(int family)
{
	const struct next_hop *hops[400];
	size_t all = ARRAY_SIZE(hops), on_b;

	for (size_t i = 0; i < all; i++) {
		struct address target = numbered(family, i + 1);

		hops[i] = net_watch(net, &target);
	}
	await((on_b = count_reaching(hops, all, 0x0b02)) >= 260 && on_b <= 340 &&
	      count_reaching(hops, all, 0x0a02) == all - on_b);
	for (size_t i = 0; family == AF_INET && i < all; i++)
		assert_true(sends_from(hops[i],
				       reaches(hops[i], 0x0a02) ? "192.0.2.1" : "198.51.100.1"));

	steady = hops[0];
	there("ip link set b1 down");
	await(count_reaching(hops, all, 0x0a02) == all);
	there("ip link set b1 up");
	await(count_reaching(hops, all, 0x0b02) == on_b);
}

static void test_multipath_ipv4(void **state __attribute__((unused)))
{
	here("ip route add 198.18.0.0/15 nexthop via 192.0.2.2 nexthop via inet6 2001:db8:b::2 weight 3");
	check_multipath(AF_INET);
}

static void test_multipath_ipv6(void **state __attribute__((unused)))
{
	here("ip route add 2001:db8:f::/64 nexthop via 2001:db8:a::2 nexthop via 2001:db8:b::2 weight 3");
	check_multipath(AF_INET6);
}

static void test_nexthop_objects(void **state __attribute__((unused)))
{
	const struct next_hop *hop = watch("203.0.113.1");

	here("ip nexthop add id 1 via 192.0.2.2 dev a0; ip nexthop add id 2 via 2001:db8:b::2 dev b0;"
	     "ip nexthop add id 3 group 1; ip route add default nhid 3");
	await(reaches(hop, 0x0a02));
	steady = hop;
	here("echo 0 >/proc/sys/net/ipv4/nexthop_compat_mode; ip nexthop replace id 3 group 2");
	await(reaches(hop, 0x0b02));
	here("ip route replace default nhid 1");
	await(reaches(hop, 0x0a02));
}

static void test_dead_gateway(void **state __attribute__((unused)))
{
	const struct next_hop *hop = watch("203.0.113.1");

	here("ip route add default nexthop via 192.0.2.2 weight 256 nexthop via 198.51.100.2");
	await(reaches(hop, 0x0a02));
	steady = hop;
	be_impatient();
	there("ip addr del 192.0.2.2/24 dev a1");
	here("ip neigh flush dev a0");
	await(reaches(hop, 0x0b02));
	there("ip addr add 192.0.2.2/24 dev a1");
	await(reaches(hop, 0x0a02));
}

static void test_overrun(void **state __attribute__((unused)))
{
	const struct next_hop *routed = watch("203.0.113.1"), *near = watch("192.0.2.2");
	struct address vip = numbered(AF_INET, 1), own = address("192.0.2.50");
	struct error err;

	await(reaches(near, 0x0a02));
	assert_int_equal(net_announce(net, 100, &vip, 1, &err), 0);
	overrun();
	here("ip route add default via 192.0.2.2; ip link set a0 mtu 1400; ip link del b0; ip route flush table 100;"
	     "ip neigh replace 192.0.2.2 dev a0 lladdr 02:00:00:00:0e:02; ip addr add 192.0.2.50 dev lo");
	steady = near;
	await(reaches(routed, 0x0e02) && reaches(near, 0x0e02) && near->mtu == 1400);
	assert_true(!net_link(net, "b0") && net_is_local(net, &own) && table_has(100, 1));
}

static void test_many_addresses(void **state __attribute__((unused)))
{
	static const struct next_hop *hops[50000];

	here("ip route add default via 192.0.2.2");
	for (size_t i = 0; i < ARRAY_SIZE(hops); i++) {
		struct address target = numbered(AF_INET, i);

		hops[i] = net_watch(net, &target);
	}
	await(count_reaching(hops, ARRAY_SIZE(hops), 0x0a02) == ARRAY_SIZE(hops));
	here("ip route add 198.18.0.0/16 via 198.51.100.2; ip neigh add 198.51.100.2 dev b0 lladdr 02:00:00:00:0b:02");
	/* The loop comes round between batches. */
	while (!count_reaching(hops, 1, 0x0b02))
		event_base_loop(base, EVLOOP_ONCE);
	assert_true(reaches(hops[1000], 0x0a02));
	await(count_reaching(hops, ARRAY_SIZE(hops), 0x0b02) == ARRAY_SIZE(hops));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_on_link),
		TEST(test_routes_and_rules),
		TEST(test_no_source),
		TEST(test_local),
		TEST(test_links),
		TEST(test_xdp_program_is_followed),
		TEST(test_neighbour_fails_and_returns),
		TEST(test_mac_outlives_its_entry),
		TEST(test_refresh_spares_others_entries),
		TEST(test_multipath_ipv4),
		TEST(test_multipath_ipv6),
		TEST(test_nexthop_objects),
		TEST(test_dead_gateway),
		TEST(test_overrun),
		TEST(test_many_addresses),
	};

	if (argc > 1)
		cmocka_set_test_filter(argv[1]);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
