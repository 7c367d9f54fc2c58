/* The planner's rules, to the millisecond. The times are those of docs/health.md. */
#include <stdio.h>

#include "config_support.h"
#include "model/rules.h"
#include "model/transition.h"

#define START 1000000
#define CHECK "health: {type: tcp, interval: 1s, timeout: 1s, rise: 2}"

/* One pool whose backends are all up. */
struct scene {
	struct model *model;
	struct config *config;
	struct transition transition;
	struct revision *revision;
	struct observation seen[8];
	uint64_t now, link_lost_at;
	char states[9];
};

/*
 * A letter for each backend: Up, Suspect, in Grace, in Outage or Down. It is a capital if the
 * backend gets new flows.
 */
static const char *states_after(struct scene *scene, uint64_t milliseconds)
{
	struct observed observed = { scene->seen, scene->link_lost_at, START };
	struct plan *next = plan(scene->revision, &observed, scene->now += milliseconds);

	plan_keep(scene->revision, next);
	for (size_t i = 0; i < scene->revision->count; i++)
		scene->states[i] =
			(next->backends[i].in_table ? "DUSGO" : "dusgo")[next->backends[i].state];
	free(next);
	return scene->states;
}

static struct scene *begin(int backends, const char *keys)
{
	struct scene *scene = xcalloc(1, sizeof(*scene));
	char text[512];
	int length = snprintf(
		text, sizeof(text),
		TOP "services:\n  web: {address: 198.51.100.1, port: 80, %s, backends: [", keys);

	for (int i = 0; i < backends; i++) {
		length += snprintf(text + length, sizeof(text) - length, "192.0.2.%d,", 10 + i);
		scene->seen[i] =
			(struct observation){ .reach = REACH_YES, .verdict = VERDICT_PASSED };
	}
	snprintf(text + length, sizeof(text) - length, "]}\n");
	scene->config = parse(text);
	scene->model = model_new(scene->now = START);
	model_adopt(scene->model, &(struct found){}, START);
	assert_int_equal(transition_begin(scene->model, &scene->transition, scene->config, NULL,
					  false, &(struct error){}),
			 TRANSITION_OK);
	scene->revision = scene->transition.revisions.items[0];
	states_after(scene, 0);
	scene->now += 100000;
	return scene;
}

static void end(struct scene *scene)
{
	transition_end(scene->model, &scene->transition);
	model_free(scene->model);
	config_free(scene->config);
	free(scene);
}

/* A letter for each backend: its check Passes, has Missed once or has Failed. `-` is no news. */
static void probe(struct scene *scene, const char *results)
{
	for (struct observation *seen = scene->seen; *results; results++, seen++) {
		if (*results == 'P')
			seen->check.answered_at = scene->now;
		if (*results == 'M')
			seen->check.missed_at = scene->now;
		else if (*results != '-')
			seen->verdict = *results == 'P' ? VERDICT_PASSED : VERDICT_FAILED;
	}
}

static void a_lone_failure_keeps_its_claim_for_the_grace(void **state)
{
	struct scene *scene = begin(4, "protocol: tcp, fail-grace: 10s, " CHECK);

	(void)state;
	probe(scene, "F---");
	assert_string_equal(states_after(scene, 0), "sUUU");
	probe(scene, "-P--");
	assert_string_equal(states_after(scene, 0), "sUUU");
	probe(scene, "--P-");
	assert_string_equal(states_after(scene, 9999), "gUUU");
	assert_string_equal(states_after(scene, 1), "dUUU");
	end(scene);
}

static void half_is_not_most(void **state)
{
	struct scene *scene = begin(4, "protocol: tcp, " CHECK);

	(void)state;
	probe(scene, "FFPP");
	assert_string_equal(states_after(scene, 0), "ddUU");
	end(scene);
}

static void an_outage_shows_in_probes_that_are_short_of_fall(void **state)
{
	struct scene *scene = begin(4, "protocol: tcp, " CHECK);

	(void)state;
	probe(scene, "FMMP");
	assert_string_equal(states_after(scene, 0), "oUUU");
	probe(scene, "-FFF");
	assert_string_equal(states_after(scene, 500), "OOOO");
	assert_string_equal(states_after(scene, 3600000), "OOOO");
	probe(scene, "P---");
	assert_string_equal(states_after(scene, 60000), "Uooo");
	assert_string_equal(states_after(scene, 29999), "Uooo");
	assert_string_equal(states_after(scene, 1), "Uddd");
	end(scene);
}

static void a_slow_check_makes_the_claim_longer(void **state)
{
	struct scene *scene =
		begin(2, "protocol: tcp, health: {type: tcp, interval: 20s, timeout: 2s, rise: 3}");

	(void)state;
	probe(scene, "FF");
	assert_string_equal(states_after(scene, 0), "OO");
	probe(scene, "P-");
	assert_string_equal(states_after(scene, 0), "Uo");
	assert_string_equal(states_after(scene, 3 * 20000 + 2000 + 2999), "Uo");
	assert_string_equal(states_after(scene, 1), "Ud");
	end(scene);
}

static void backends_that_never_answer_are_taken_to_be_failing(void **state)
{
	struct scene *scene = begin(3, "protocol: tcp, " CHECK);

	(void)state;
	probe(scene, "F--");
	assert_string_equal(states_after(scene, 0), "sUU");
	assert_string_equal(states_after(scene, 3000), "oUU");
	end(scene);
}

static void with_drop_no_failed_backend_gets_flows(void **state)
{
	struct scene *scene = begin(2, "protocol: tcp, when-all-down: drop, " CHECK);

	(void)state;
	probe(scene, "FF");
	assert_string_equal(states_after(scene, 0), "oo");
	assert_true(scene->revision->members[0].backend->plan.withheld);
	end(scene);
}

static void udp_leaves_as_soon_as_another_is_up(void **state)
{
	struct scene *scene = begin(3, "protocol: udp, " CHECK);

	(void)state;
	probe(scene, "FFF");
	assert_string_equal(states_after(scene, 0), "OOO");
	probe(scene, "P--");
	assert_string_equal(states_after(scene, 0), "Udd");
	end(scene);
}

static void the_table_is_kept_over_a_loss_of_our_link(void **state)
{
	struct scene *scene = begin(3, "protocol: tcp");

	(void)state;
	for (int i = 0; i < 3; i++)
		scene->seen[i].reach = REACH_NO;
	assert_string_equal(states_after(scene, 0), "OOO");
	scene->seen[1].reach = REACH_YES;
	assert_string_equal(states_after(scene, 60000), "OUO");
	assert_string_equal(states_after(scene, 2999), "OUO");
	assert_string_equal(states_after(scene, 1), "oUo");
	end(scene);
}

static void one_of_two_links_is_ours_too(void **state)
{
	struct scene *scene = begin(4, "protocol: tcp");

	(void)state;
	scene->seen[0].reach = REACH_NO;
	scene->link_lost_at = scene->now;
	assert_string_equal(states_after(scene, 0), "oUUU");
	end(scene);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_lone_failure_keeps_its_claim_for_the_grace),
		cmocka_unit_test(half_is_not_most),
		cmocka_unit_test(an_outage_shows_in_probes_that_are_short_of_fall),
		cmocka_unit_test(a_slow_check_makes_the_claim_longer),
		cmocka_unit_test(backends_that_never_answer_are_taken_to_be_failing),
		cmocka_unit_test(with_drop_no_failed_backend_gets_flows),
		cmocka_unit_test(udp_leaves_as_soon_as_another_is_up),
		cmocka_unit_test(the_table_is_kept_over_a_loss_of_our_link),
		cmocka_unit_test(one_of_two_links_is_ours_too),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
