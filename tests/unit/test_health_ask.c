/* health_ask(), with a UDP check on a loopback socket whose probes the test answers one by one. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#include "health/health.h"
#include "util/base.h"

#define DAY_MS (24 * 3600 * 1000)
#define PATIENCE_MS 20000

static struct event_base *base;
static struct health *health;
static const struct check *check;
static unsigned int changes;
static int server;

static void on_changed(void *context)
{
	(void)context;
	changes++;
}

static void watch(enum health_state initial, uint32_t interval_ms, uint32_t rise_and_fall)
{
	struct sockaddr_in address = { .sin_family = AF_INET,
				       .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
	struct address backend = address_from(AF_INET, &address.sin_addr);
	struct service_config service = { .health = { .type = HEALTH_UDP,
						      .interval_ms = interval_ms,
						      .timeout_ms = DAY_MS,
						      .rise = rise_and_fall,
						      .fall = rise_and_fall,
						      .expect = (void *)"good",
						      .expect_size = 4 } };
	socklen_t size = sizeof(address);

	server = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0);
	assert_int_equal(bind(server, (struct sockaddr *)&address, size), 0);
	assert_int_equal(getsockname(server, (struct sockaddr *)&address, &size), 0);
	service.health.port = ntohs(address.sin_port);
	base = event_base_new();
	health = health_open(base, &(struct health_hooks){ .changed = on_changed });
	check = health_watch(health, &service, &backend, 0, initial);
	changes = 0;
}

static int tear_down(void **state)
{
	(void)state;
	health_close(health);
	event_base_free(base);
	return close(server);
}

static void turn(void)
{
	event_base_loop(base, EVLOOP_NONBLOCK);
	usleep(1000);
}

#define run_until(condition)                                              \
	for (uint64_t end = now_ms() + PATIENCE_MS; !(condition); turn()) \
	assert_true(now_ms() < end)

static bool take_probe(struct sockaddr_in *from)
{
	socklen_t size = sizeof(*from);

	return recvfrom(server, NULL, 0, 0, (struct sockaddr *)from, &size) >= 0;
}

static struct sockaddr_in next_probe(void)
{
	struct sockaddr_in from;

	run_until(take_probe(&from));
	return from;
}

static void assert_no_probe(void)
{
	struct sockaddr_in from;

	for (int i = 0; i < 10; i++)
		turn();
	assert_false(take_probe(&from));
}

static void answer(struct sockaddr_in probe, const char *reply)
{
	assert_true(sendto(server, reply, strlen(reply), 0, (struct sockaddr *)&probe,
			   sizeof(probe)) > 0);
}

static void answer_and_await_hook(struct sockaddr_in probe, const char *reply)
{
	unsigned int before = changes;

	answer(probe, reply);
	run_until(changes > before);
}

/* Later than the start of every probe so far. */
static uint64_t ask_anew(void)
{
	uint64_t since;

	usleep(2000);
	since = now_ms();
	health_ask(health, check, since);
	return since;
}

static void asking_again_costs_no_probe(void **state)
{
	struct sockaddr_in probe;
	uint64_t since, seen;

	(void)state;
	watch(HEALTH_UP, DAY_MS, 1);
	since = ask_anew();
	health_ask(health, check, since);
	probe = next_probe();
	seen = now_ms();
	health_ask(health, check, since);
	assert_no_probe();
	answer_and_await_hook(probe, "good");
	assert_in_range(check->passed_at, since, seen);
	assert_int_equal(check->missed_at, 0);
	health_ask(health, check, check->passed_at);
	assert_no_probe();
	assert_int_equal(changes, 1);
}

static void an_extra_probe_does_not_count_toward_fall(void **state)
{
	uint64_t since, missed_at;

	(void)state;
	watch(HEALTH_UP, DAY_MS, 1);
	since = ask_anew();
	answer_and_await_hook(next_probe(), "bad");
	missed_at = check->missed_at;
	assert_true(missed_at >= since);
	assert_int_equal(check->passed_at, 0);
	assert_int_equal(check->state, HEALTH_UP);
	health_ask(health, check, since);
	assert_no_probe();

	since = ask_anew();
	answer_and_await_hook(next_probe(), "good");
	assert_true(check->passed_at >= since);
	assert_int_equal(check->missed_at, missed_at);
}

static void an_extra_probe_does_not_count_toward_rise(void **state)
{
	uint64_t since;

	(void)state;
	watch(HEALTH_DOWN, DAY_MS, 1);
	since = ask_anew();
	answer_and_await_hook(next_probe(), "good");
	assert_true(check->passed_at >= since);
	assert_int_equal(check->state, HEALTH_DOWN);
	ask_anew();
	answer_and_await_hook(next_probe(), "bad");
	assert_int_equal(check->missed_at, 0);
}

static void a_running_probe_serves_and_an_extra_one_does_not_overrule_it(void **state)
{
	uint64_t start = now_ms(), since;
	struct sockaddr_in first;

	(void)state;
	watch(HEALTH_PENDING, DAY_MS, 1);
	first = next_probe();
	health_ask(health, check, start);
	assert_no_probe();
	since = ask_anew();
	answer_and_await_hook(next_probe(), "good");
	assert_int_equal(check->state, HEALTH_PENDING);
	answer_and_await_hook(first, "good");
	assert_int_equal(check->state, HEALTH_UP);
	assert_true(check->passed_at >= since);
}

static void a_change_of_state_clears_missed_at(void **state)
{
	(void)state;
	watch(HEALTH_UP, 20, 2);
	answer(next_probe(), "bad");
	run_until(check->missed_at);
	assert_int_equal(check->state, HEALTH_UP);
	answer_and_await_hook(next_probe(), "bad");
	assert_int_equal(check->state, HEALTH_DOWN);
	assert_int_equal(check->missed_at, 0);
}

static void extra_probes_that_hang_do_not_pile_up(void **state)
{
	(void)state;
	watch(HEALTH_UP, DAY_MS, 1);
	for (int i = 0; i < 4; i++) {
		ask_anew();
		next_probe();
	}
	ask_anew();
	assert_no_probe();
}

#define test(function) cmocka_unit_test_teardown(function, tear_down)

int main(void)
{
	const struct CMUnitTest tests[] = {
		test(asking_again_costs_no_probe),
		test(an_extra_probe_does_not_count_toward_fall),
		test(an_extra_probe_does_not_count_toward_rise),
		test(a_running_probe_serves_and_an_extra_one_does_not_overrule_it),
		test(a_change_of_state_clears_missed_at),
		test(extra_probes_that_hang_do_not_pile_up),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
