/* Both kinds of Maglev: published tables, the plain pseudocode, and balance. */
#include "../hash/harness.h"
#include "../hash/plain_maglev.h"

static const enum shunt_algorithm both[] = { SHUNT_MAGLEV, SHUNT_MAGLEV_LOCKSTEP };

static void expect_table(const struct shunt_node *nodes, uint32_t count, const char *digits)
{
	uint32_t *slots = table_of(nodes, count, SHUNT_MAGLEV, strlen(digits));

	for (size_t i = 0; digits[i]; i++)
		assert_int_equal(slots[i], digits[i] - '0');
	free(slots);
}

/* These names hash to the paper's offsets and skips: (3, 4), (0, 2) and (3, 1). */
static void table_1_of_the_paper(void **state)
{
	struct shunt_node nodes[] = { { "B0-8", 1 }, { "B1-41", 1 }, { "B2-34", 1 } };

	(void)state;
	expect_table(nodes, 3, "1010220");
	nodes[1].weight = 0;
	expect_table(nodes, 3, "0000222");
}

/* From Envoy's maglev_lb_test.cc. */
static void tables_of_envoy(void **state)
{
	struct shunt_node nodes[] = { { "127.0.0.1:90", 1 }, { "127.0.0.1:91", 1 },
				      { "127.0.0.1:92", 1 }, { "127.0.0.1:93", 1 },
				      { "127.0.0.1:94", 1 }, { "127.0.0.1:95", 1 } };

	(void)state;
	expect_table(nodes, 6, "2401503");
	nodes[1].weight = 2;
	expect_table(nodes, 2, "10010110111110101");
}

static void expect_plain(struct shunt_node *nodes, uint32_t count, uint32_t size)
{
	uint32_t *expected = xcalloc(size, sizeof(*expected));

	fleet_sort(nodes, count);
	plain_maglev(nodes, count, size, expected);

	uint32_t *slots = table_of(nodes, count, SHUNT_MAGLEV, size);

	if (memcmp(slots, expected, size * sizeof(*slots)) != 0)
		fail_msg("%u nodes from %s on, in %u slots, differ", count, nodes->name, size);
	free(slots);
	free(expected);
	free(nodes);
}

static void equals_the_pseudocode(void **state)
{
	static const uint32_t sizes[] = { 2, 3, 5, 7, 31, 37, 127, 257, 1031, 4099, 16381 };
	static const uint32_t most[] = { 1, 2, 10, 65535 };
	uint64_t random = 1;

	(void)state;
	for (uint32_t seed = 0; seed < 440; seed++) {
		uint32_t size = sizes[seed % ARRAY_SIZE(sizes)];
		uint32_t count = 1 + random_below(&random, MIN(size, seed % 5 ? 30 : 400));
		struct shunt_node *nodes = fleet_new(count, seed);

		fleet_weigh(nodes, count, most[seed % ARRAY_SIZE(most)], &random);
		if (seed % 3 == 0)
			nodes[count - 1].weight = 0;
		if (seed % 7 == 0 || !nodes[0].weight)
			nodes[0].weight = 65535;
		expect_plain(nodes, count, size);
	}
}

static void equals_the_pseudocode_in_large_and_in_full_tables(void **state)
{
	(void)state;
	expect_plain(fleet_new(1000, 1), 1000, 65537);
	expect_plain(fleet_new(1000, 2), 1000, 655373);
	expect_plain(fleet_new(4099, 3), 4099, 4099);
}

/* A fill that asked every node in every round would take 2 x 10^10 steps here. */
static void skewed_weights_fill_the_largest_table(void **state)
{
	struct shunt_node *nodes = fleet_new(4096, 1);

	(void)state;
	nodes[7].weight = 65535;

	uint32_t *slots = table_of(nodes, 4096, SHUNT_MAGLEV, SHUNT_MAX_SIZE);
	uint32_t *counts = tally(slots, SHUNT_MAX_SIZE, 4096);

	for (uint32_t i = 0; i < 4096; i++)
		assert_near(counts[i], counts[7] * (i == 7 ? 1 : 1 / 65535.0), 1);
	free(counts);
	free(slots);
	free(nodes);
}

static void equal_weights_differ_by_one_slot_at_most(void **state)
{
	static const uint32_t cases[][2] = { { 1, 2 },	    { 7, 7 },	     { 10, 251 },
					     { 3, 65537 },  { 1000, 65537 }, { 1000, 131101 },
					     { 77, 655373 } };

	(void)state;
	for (size_t n = 0; n < 2 * ARRAY_SIZE(cases); n++) {
		uint32_t count = cases[n / 2][0], size = cases[n / 2][1];
		struct shunt_node *nodes = fleet_new(count, n);
		uint32_t *slots = table_of(nodes, count, both[n % 2], size);
		uint32_t *counts = tally(slots, size, count);

		for (uint32_t i = 0; i < count; i++)
			assert_in_range(counts[i], size / count, size / count + 1);
		free(counts);
		free(slots);
		free(nodes);
	}
}

static void shares_follow_weights(void **state)
{
	uint64_t random = 2;

	(void)state;
	for (uint32_t seed = 0; seed < 20; seed++) {
		uint32_t count = 2 + random_below(&random, 60);
		struct shunt_node *nodes = fleet_new(count, seed);

		fleet_weigh(nodes, count, seed < 10 ? 10 : 65535, &random);

		uint32_t *slots = table_of(nodes, count, both[seed % 2], 65537);
		uint32_t *counts = tally(slots, 65537, count);

		/*
		 * Maglev's first round gives each node up to a slot extra, which all then pay for.
		 */
		for (uint32_t i = 0; i < count; i++) {
			double share = share_of(nodes, count, i);

			assert_near(counts[i], 65537 * share, seed % 2 ? 1 : 1 + count * share);
		}
		free(counts);
		free(slots);
		free(nodes);
	}
}

/* The percentage of slots that pass between nodes that stay, when some of 1,000 leave. */
static double needless_moves(enum shunt_algorithm algorithm, uint32_t leavers)
{
	const uint32_t seeds = 8, size = 65537;
	uint32_t moved = 0;

	for (uint32_t seed = 0; seed < seeds; seed++) {
		struct shunt_node *nodes = fleet_new(1000, seed);
		uint64_t random = seed;

		fleet_shuffle(nodes, 1000, &random);

		uint32_t *before = table_of(nodes, 1000, algorithm, size);
		uint32_t *after = table_of(nodes, 1000 - leavers, algorithm, size);

		for (uint32_t i = 0; i < size; i++)
			moved += before[i] != after[i] && before[i] < 1000 - leavers;
		free(after);
		free(before);
		free(nodes);
	}
	return 100.0 * moved / (seeds * size);
}

static void few_slots_move_needlessly_and_fewer_in_lockstep(void **state)
{
	(void)state;
	assert_near(needless_moves(SHUNT_MAGLEV, 1), 0.58, 0.1);
	assert_near(needless_moves(SHUNT_MAGLEV_LOCKSTEP, 1), 0.33, 0.1);
	assert_near(needless_moves(SHUNT_MAGLEV, 10), 2.3, 0.2);
	assert_near(needless_moves(SHUNT_MAGLEV_LOCKSTEP, 10), 1.1, 0.2);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(table_1_of_the_paper),
		cmocka_unit_test(tables_of_envoy),
		cmocka_unit_test(equals_the_pseudocode),
		cmocka_unit_test(equals_the_pseudocode_in_large_and_in_full_tables),
		cmocka_unit_test(skewed_weights_fill_the_largest_table),
		cmocka_unit_test(equal_weights_differ_by_one_slot_at_most),
		cmocka_unit_test(shares_follow_weights),
		cmocka_unit_test(few_slots_move_needlessly_and_fewer_in_lockstep),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
