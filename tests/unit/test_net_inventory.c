/* The parts of net/ that need no event loop: the inventory, single queries and loopback's VIPs. */
#include "net_support.h"

#include <errno.h>

#include "net/inventory.h"
#include "net/loopback.h"
#include "net/query.h"

static struct inventory inventory;

static void read_all(void)
{
	assert_int_equal(inventory_read(&inventory,
					INVENTORY_LINKS | INVENTORY_ADDRESSES | INVENTORY_ROUTES),
			 0);
}

static void test_links(void **state __attribute__((unused)))
{
	const struct link *a0, *b0, *lo;

	here("ip link set b0 arp off mtu 1400 down");
	assert_int_equal(inventory_read(&inventory, INVENTORY_LINKS), 0);
	assert_int_equal(inventory.address_count + inventory.route_count, 0);
	a0 = inventory_link(&inventory, "a0");
	b0 = inventory_link_by_index(&inventory, 'b');
	lo = inventory_link_by_index(&inventory, LOOPBACK_IFINDEX);
	assert_true(a0->ifindex == 'a' && a0->ethernet && a0->enabled && !a0->no_arp);
	assert_true(!strcmp(b0->name, "b0") && b0->no_arp && !b0->enabled && b0->mtu == 1400);
	assert_true(lo->loopback && !lo->ethernet && lo->iflink_nsid == -1);
	assert_null(inventory_link(&inventory, "a1"));

	/* net_support.h gives a1 the index 197. */
	assert_int_equal(a0->iflink, 197);
	assert_true(a0->iflink_nsid >= 0 && a0->iflink_nsid == net_nsid_of(peer));
	assert_int_equal(net_nsid_of(-1), -1);
	inventory_free(&inventory);
}

static bool routes_through(const char *text, unsigned int length, int ifindex)
{
	struct address first = address(text);
	struct prefix prefix = prefix_of(&first, length);

	return inventory_routes_through(&inventory, &prefix, ifindex);
}

static void test_routes(void **state __attribute__((unused)))
{
	here("ip route add default via 192.0.2.2; ip route add 203.0.113.64/26 via 198.51.100.2;"
	     "ip route add 198.18.0.0/16 via 198.51.100.2 table 7;"
	     "ip route add 2001:db8:f::/64 nexthop via 2001:db8:a::2 nexthop via 2001:db8:b::2");
	read_all();
	assert_true(routes_through("203.0.113.0", 24, 'a') &&
		    routes_through("203.0.113.0", 24, 'b'));
	assert_true(!routes_through("203.0.113.70", 32, 'a') &&
		    routes_through("203.0.113.70", 32, 'b'));
	assert_true(routes_through("198.18.0.0", 16, 'a') &&
		    !routes_through("198.18.0.0", 16, 'b'));
	assert_true(routes_through("2001:db8:f::1", 128, 'a') &&
		    routes_through("2001:db8:f::1", 128, 'b'));
	assert_false(routes_through("2001:db8:e::", 64, 'a'));
	inventory_free(&inventory);
}

static bool goes(const char *to, int ifindex, const char *gateway)
{
	struct address target = address(to),
		       expected = gateway ? address(gateway) : (struct address){ 0 };
	struct route_path path = net_path_to(&target);

	return path.ifindex == ifindex && !address_compare(&path.gateway, &expected);
}

static void test_path_to(void **state __attribute__((unused)))
{
	assert_true(goes("203.0.113.1", 0, NULL));
	here("ip route add 203.0.113.1 via inet6 2001:db8:b::2");
	assert_true(goes("203.0.113.1", 'b', "2001:db8:b::2"));
	assert_true(goes("2001:db8:a::2", 'a', NULL));
	assert_true(goes("192.0.2.1", LOOPBACK_IFINDEX, NULL));
}

static size_t count_our_vips(void)
{
	size_t count = 0;

	read_all();
	for_each_link_address(own, &inventory)
		count += loopback_is_our_vip(own);
	inventory_free(&inventory);
	return count;
}

static void test_loopback_vips(void **state __attribute__((unused)))
{
	struct address v4 = address("203.0.113.1"), v6 = address("2001:db8:f::1");

	here("ip addr add 203.0.113.2 dev lo");
	assert_int_equal(loopback_set_vip(&v4, true), 0);
	assert_int_equal(loopback_set_vip(&v6, true), 0);
	assert_int_equal(loopback_set_vip(&v4, true), -EEXIST);
	assert_int_equal(count_our_vips(), 2);
	here("ip addr show lo to 203.0.113.1 | grep -q 'scope host'; ip addr show lo to 2001:db8:f::1 | grep -q deprecated");
	assert_int_equal(loopback_set_vip(&v6, false), 0);
	assert_int_equal(count_our_vips(), 1);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(test_links),
		TEST(test_routes),
		TEST(test_path_to),
		TEST(test_loopback_vips),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
