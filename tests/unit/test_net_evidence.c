/* What net/ can say of when a neighbour answered or did not, and of when a link was lost. */
#include "net_support.h"

#include <linux/capability.h>
#include <sys/syscall.h>

static const char *const targets[] = { "192.0.2.2", "2001:db8:a::2" };

/* A time that is later than everything so far. */
static uint64_t next_ms(void)
{
	uint64_t now = now_ms();

	while (now_ms() == now)
		usleep(200);
	return now + 1;
}

/* Runs the loop until the reports of earlier changes have come. */
static void settle(void)
{
	for (int i = 0; i < 10; i++)
		turn();
	reports = 0;
}

static const struct next_hop *watch_answered(const char *text)
{
	const struct next_hop *hop = watch(text);

	await(reaches(hop, 0x0a02) && net_answered_at(hop));
	settle();
	return hop;
}

static void silence_peer(void)
{
	there("ip addr flush dev a1 scope global");
}

static void revive_peer(void)
{
	there("ip addr add 192.0.2.2/24 dev a1; ip addr add 2001:db8:a::2/64 dev a1");
}

static void test_ask_is_answered_and_reported(void **state __attribute__((unused)))
{
	here("ip route add 203.0.113.1 via 192.0.2.2");
	for (size_t i = 0; i <= ARRAY_SIZE(targets); i++) {
		const struct next_hop *hop =
			watch_answered(i < ARRAY_SIZE(targets) ? targets[i] : "203.0.113.1");
		uint64_t since = next_ms(), asked_by, answered;

		assert_in_range(net_answered_at(hop), 1, since - 1);
		net_ask(net, hop, since);
		turn();
		asked_by = now_ms();
		await(reports && net_answered_at(hop) >= since);
		answered = net_answered_at(hop);
		/* The question went out in the first turn of the loop, not at the next refresh. */
		assert_in_range(answered, since, asked_by);
		assert_int_equal(net_missed_at(hop), 0);

		settle();
		net_ask(net, hop, since);
		turn();
		assert_int_equal(net_answered_at(hop), answered);
	}
}

static void test_refresh_is_not_reported(void **state __attribute__((unused)))
{
	const struct next_hop *hop = watch_answered(targets[0]);
	uint64_t since;

	/* The kernel may report a new link's addresses and carrier late, so skip one round. */
	for (int round = 0; round < 2; round++) {
		since = next_ms();
		reports = 0;
		await(net_answered_at(hop) >= since);
		turn();
	}
	assert_int_equal(reports, 0);
}

static void test_silence_is_missed_then_given_up(void **state __attribute__((unused)))
{
	be_impatient();
	for (size_t i = 0; i < ARRAY_SIZE(targets); i++) {
		const struct next_hop *hop = watch_answered(targets[i]);
		uint64_t since;

		silence_peer();
		since = next_ms();
		/* Asking again and again must not restart the kernel's count of probes. */
		await((net_ask(net, hop, since), net_missed_at(hop) && reports));
		assert_in_range(net_missed_at(hop), since, now_ms());
		await((net_ask(net, hop, since), fails(hop, "no answer")));
		assert_int_equal(net_missed_at(hop), 0);
		assert_in_range(net_answered_at(hop), 1, since - 1);

		revive_peer();
		await(reaches(hop, 0x0a02) && net_answered_at(hop) >= since);
		assert_int_equal(net_missed_at(hop), 0);
		net_unwatch(net, hop);
	}
}

static void test_miss_outlasts_a_later_answer(void **state __attribute__((unused)))
{
	const struct next_hop *hop;
	uint64_t since;

	be_impatient();
	steady = hop = watch_answered(targets[0]);
	there("ip link set a1 address 02:00:00:00:0a:03");
	since = next_ms();
	net_ask(net, hop, since);
	await(reaches(hop, 0x0a03) && net_answered_at(hop) >= since);
	assert_in_range(net_missed_at(hop), since, net_answered_at(hop));
}

static void test_flush_is_no_miss(void **state __attribute__((unused)))
{
	const struct next_hop *hop = watch_answered(targets[0]);
	uint64_t since = next_ms();

	here("ip neigh flush all");
	await(net_answered_at(hop) >= since);
	assert_int_equal(net_missed_at(hop), 0);
}

static void test_question_from_before_is_repeated(void **state __attribute__((unused)))
{
	const struct next_hop *hop = watch_answered(targets[0]);
	uint64_t since;

	silence_peer();
	net_ask(net, hop, next_ms());
	await(holds("ip neigh show 192.0.2.2 | grep -q PROBE"));
	since = next_ms();
	net_ask(net, hop, since);
	revive_peer();
	await(reports && net_answered_at(hop) >= since);
}

static void test_belief_is_no_answer(void **state __attribute__((unused)))
{
	const struct next_hop *hop;

	here("ip neigh add 192.0.2.9 dev a0 lladdr 02:00:00:00:0e:09 nud reachable");
	hop = watch("192.0.2.9");
	assert_true(reaches(hop, 0x0e09));
	net_ask(net, hop, now_ms());
	await(holds("ip neigh show 192.0.2.9 | grep -q PROBE"));
	be_impatient();
	here("ip neigh replace 192.0.2.9 dev a0 lladdr 02:00:00:00:0e:09 nud reachable");
	await(fails(hop, "ARP"));
	assert_int_equal(net_answered_at(hop), 0);
}

static void test_nobody_to_ask(void **state __attribute__((unused)))
{
	static const char *const texts[] = { "192.0.2.1", "192.0.2.7", "192.0.2.8" };
	const struct next_hop *hop;

	here("ip neigh add 192.0.2.7 dev a0 lladdr 02:00:00:00:0e:07;"
	     "ip neigh add 192.0.2.8 dev a0 lladdr 02:00:00:00:0e:08 nud stale extern_learn");
	for (size_t i = 0; i < ARRAY_SIZE(texts); i++) {
		hop = watch(texts[i]);
		net_ask(net, hop, now_ms());
		turn();
		assert_int_equal(net_answered_at(hop), UINT64_MAX);
	}
	here("ip neigh show 192.0.2.7 | grep -q PERMANENT; ip neigh del 192.0.2.8 dev a0");
	await(net_answered_at(hop) == 0);

	hop = watch("203.0.113.1");
	net_ask(net, hop, now_ms());
	assert_true(fails(hop, "no route") && !net_answered_at(hop) && !net_missed_at(hop));
}

static void set_net_admin(bool on)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct sets[2];

	assert_int_equal(syscall(SYS_capget, &header, sets), 0);
	sets[0].effective = sets[0].permitted & ~(on ? 0 : CAP_TO_MASK(CAP_NET_ADMIN));
	assert_int_equal(syscall(SYS_capset, &header, sets), 0);
}

static void test_no_permission_to_ask(void **state __attribute__((unused)))
{
	const struct next_hop *hop = watch_answered(targets[0]);

	set_net_admin(false);
	net_ask(net, hop, next_ms());
	await(reports && net_answered_at(hop) == UINT64_MAX);
	set_net_admin(true);
	assert_true(reaches(hop, 0x0a02));
}

static void test_link_loss(void **state __attribute__((unused)))
{
	int a0 = if_nametoindex("a0"), b0 = if_nametoindex("b0");
	uint64_t since = next_ms(), lost;

	await(net_link(net, "a0")->up && net_link(net, "b0")->up);
	assert_int_equal(net_link_lost_at(net, a0), 0);
	there("ip link set a1 down");
	await(!net_link(net, "a0")->up);
	lost = net_link_lost_at(net, a0);
	assert_in_range(lost, since, now_ms());
	there("ip link set a1 up");
	await(net_link(net, "a0")->up);
	assert_int_equal(net_link_lost_at(net, a0), lost);
	assert_int_equal(net_link_lost_at(net, b0), 0);

	/* The events of this loss are dropped, and the links are read afresh. */
	overrun();
	since = next_ms();
	there("ip link set b1 down; ip link set b1 up");
	await(net_link_lost_at(net, b0) >= since);
	assert_int_equal(net_link_lost_at(net, a0), lost);

	here("ip link set a0 down");
	await(net_link_lost_at(net, a0) >= since);
	assert_int_equal(net_link_lost_at(net, 9999), 0);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_ask_is_answered_and_reported),
		TEST(test_refresh_is_not_reported),
		TEST(test_silence_is_missed_then_given_up),
		TEST(test_miss_outlasts_a_later_answer),
		TEST(test_flush_is_no_miss),
		TEST(test_question_from_before_is_repeated),
		TEST(test_belief_is_no_answer),
		TEST(test_nobody_to_ask),
		TEST(test_no_permission_to_ask),
		TEST(test_link_loss),
	};

	if (argc > 1)
		cmocka_set_test_filter(argv[1]);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
