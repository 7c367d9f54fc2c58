/* The routes that announce VIPs. */
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "net_support.h"

/* In strict mode, the kernel kills a process at any system call but read, write and exit. */
static bool announces_without_a_call(const struct address *vips, size_t count)
{
	struct error err;
	int status;
	pid_t child = fork();

	if (!child) {
		prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT);
		syscall(SYS_exit, net_announce(net, 1000, vips, count, &err));
	}
	return waitpid(child, &status, 0) == child && !status;
}

static void test_announce(void **state __attribute__((unused)))
{
	static struct address vips[5000];
	struct error err;

	for (size_t i = 0; i < ARRAY_SIZE(vips); i++)
		vips[i] = numbered(i % 2 ? AF_INET6 : AF_INET, i);
	here("ip route add 198.18.0.0 dev a0 table 1000; ip route add blackhole 2001:db8:f::1 table 1000");
	assert_int_equal(net_announce(net, 1000, vips, 5000, &err), 0);
	assert_true(table_has(1000, 5000));
	assert_true(announces_without_a_call(vips, 5000));
	assert_false(announces_without_a_call(vips, 4999));

	reopen();
	assert_true(net_is_announced(net, 1000, &vips[1]) && !net_is_announced(net, 100, &vips[1]));
	assert_true(announces_without_a_call(vips, 5000));
	assert_int_equal(net_announce(net, 1000, vips, 4, &err), 0);
	assert_true(table_has(1000, 4) && !net_is_announced(net, 1000, &vips[4]));
	here("ip -4 route flush table 1000 proto 83; ip -6 route flush table 1000 proto 83; ip link del b0");
	await(table_has(1000, 4));

	reopen();
	assert_int_equal(net_announce(net, 100, vips, 3, &err), 0);
	assert_true(table_has(1000, 0) && table_has(100, 3));
	assert_int_equal(net_announce(net, 0, vips, 3, &err), 0);
	assert_true(table_has(100, 0));
	here("ip route show table 1000 | grep -q a0; ip -6 route show table 1000 | grep -q blackhole");
}

int main(void)
{
	const struct CMUnitTest tests[] = { TEST(test_announce) };

	return cmocka_run_group_tests(tests, NULL, NULL);
}
