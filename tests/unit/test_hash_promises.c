/* Each algorithm's promises of balance, weights, order and movement, on seeded lists of nodes. */
#include "../hash/harness.h"

#define SIZE 16381

static void published_values(void **state)
{
	/* From Guava's HashingTest. */
	static const uint32_t buckets[] = { 0, 55, 62, 8, 45, 59, 86, 97, 82, 59 };
	struct shunt_node *nodes = fleet_new(100, 0);
	struct shunt_hash *jump =
		hash_of(nodes, 100, (struct shunt_options){ .algorithm = SHUNT_JUMP });

	(void)state;
	for (size_t key = 0; key < ARRAY_SIZE(buckets); key++)
		assert_int_equal(shunt_lookup_digest(jump, key), buckets[key]);
	/* From Redis's documentation of CLUSTER KEYSLOT. */
	assert_int_equal(shunt_keyslot("somekey", 7), 11058);
	assert_int_equal(shunt_keyslot("foo{hash_tag}", 13), 2515);
	shunt_free(jump);
	free(nodes);
}

/* The variance of a node's count of slots or keys: chance, and the spacing of a ring's points. */
static double variance(enum shunt_algorithm algorithm, double expected, uint32_t weight,
		       double points_share)
{
	if (algorithm == SHUNT_RING)
		return expected + expected * expected / (150 * MIN(weight, 16));
	if (algorithm == SHUNT_KETAMA)
		return expected + expected * expected / (160 * points_share);
	return expected;
}

/* Adds up the squared deviations in units of their variance, and fails on any beyond 5 sigma. */
static double deviation(const struct shunt_node *nodes, uint32_t count,
			enum shunt_algorithm algorithm, const uint32_t *owners)
{
	uint32_t *counts = tally(owners, SIZE, count);
	double sum = 0;

	for (uint32_t i = 0; i < count; i++) {
		double share = share_of(nodes, count, i), expected = SIZE * share;
		double spread = variance(algorithm, expected, nodes[i].weight, share * count);

		assert_near(counts[i], expected, 5 * sqrt(spread) + 2);
		sum += pow(counts[i] - expected, 2) / spread;
	}
	free(counts);
	return sum / count;
}

static void tables_and_keys_follow_weights(void **state)
{
	static const uint32_t most[] = { 1, 1, 5, 40, 65535 };
	const uint32_t count = 24;

	(void)state;
	for_each_algorithm(algorithm) {
		uint64_t random = 3;
		double sum = 0;

		for (size_t seed = 0; seed < ARRAY_SIZE(most); seed++) {
			struct shunt_node *nodes = fleet_new(count, seed);

			fleet_weigh(nodes, count, algorithm == SHUNT_JUMP ? 1 : most[seed],
				    &random);

			struct shunt_hash *hash = hash_of(
				nodes, count, (struct shunt_options){ .algorithm = algorithm });
			uint32_t *owners = table_of(nodes, count, algorithm, SIZE);

			sum += deviation(nodes, count, algorithm, owners);
			for (uint32_t key = 0; key < SIZE; key++)
				owners[key] = shunt_lookup_digest(hash, digest_of(hash, key));
			sum += deviation(nodes, count, algorithm, owners);
			free(owners);
			shunt_free(hash);
			free(nodes);
		}
		/* Chance gives 1 a term. */
		const size_t terms = 2 * ARRAY_SIZE(most);

		assert_true(sum < 1.4 * terms);
	}
}

static void a_node_of_weight_0_is_as_if_absent(void **state)
{
	struct shunt_node *nodes = fleet_new(10, 4);

	(void)state;
	nodes[0].weight = 0;
	for_each_algorithm(algorithm) {
		uint32_t *with = table_of(nodes, 10, algorithm, 1031);
		uint32_t *without = table_of(nodes + 1, 9, algorithm, 1031);

		for (uint32_t i = 0; i < 1031; i++)
			assert_int_equal(with[i], without[i] + 1);
		free(without);
		free(with);
	}
	free(nodes);
}

static void only_jump_and_modulo_depend_on_order(void **state)
{
	uint64_t random = 5;

	(void)state;
	for_each_algorithm(algorithm) {
		struct shunt_node *nodes = fleet_new(40, algorithm), shuffled[40];
		uint32_t differ = 0;

		fleet_weigh(nodes, 40, algorithm == SHUNT_JUMP ? 1 : 30, &random);
		memcpy(shuffled, nodes, sizeof(shuffled));
		fleet_shuffle(shuffled, 40, &random);

		uint32_t *first = table_of(nodes, 40, algorithm, SIZE);
		uint32_t *second = table_of(shuffled, 40, algorithm, SIZE);

		for (uint32_t i = 0; i < SIZE; i++)
			differ += nodes[first[i]].name != shuffled[second[i]].name;
		assert_int_equal(differ != 0, algorithm == SHUNT_JUMP || algorithm == SHUNT_MODULO);
		free(second);
		free(first);
		free(nodes);
	}
}

static void only_slots_depends_on_history(void **state)
{
	struct shunt_node *nodes = fleet_new(12, 6);

	(void)state;
	for_each_algorithm(algorithm) {
		const struct shunt_options options = { algorithm, 1031, 20 };
		struct shunt_hash *old = hash_of(nodes + 3, 9, options);
		struct shunt_hash *fresh = hash_of(nodes, 10, options);
		struct shunt_hash *changed = shunt_rebalance(old, nodes, 10, NULL);
		uint32_t differ = 0;

		for (uint32_t key = 0; key < 2000; key++)
			differ += shunt_lookup(fresh, &key, sizeof(key)) !=
				  shunt_lookup(changed, &key, sizeof(key));
		assert_int_equal(differ != 0, algorithm == SHUNT_SLOTS);
		shunt_free(changed);
		shunt_free(fresh);
		shunt_free(old);
	}
	free(nodes);
}

/* Lowers one node's weight: slots may move away from that node, and nowhere else. */
static void expect_least_movement(struct shunt_node *nodes, uint32_t count,
				  enum shunt_algorithm algorithm, uint32_t node, uint32_t weight)
{
	uint32_t *before = table_of(nodes, count, algorithm, SIZE), moved = 0;

	nodes[node].weight = weight;

	uint32_t *after = table_of(nodes, count, algorithm, SIZE);

	for (uint32_t i = 0; i < SIZE; i++) {
		moved += before[i] != after[i];
		assert_true(before[i] == after[i] || before[i] == node);
	}
	assert_true(moved > 0);
	free(after);
	free(before);
}

static void ring_and_rendezvous_move_only_what_they_must(void **state)
{
	static const uint32_t steps[] = { 20000, 4097, 1000, 200, 17, 8, 1, 0 };
	uint64_t random = 7;

	(void)state;
	for (uint32_t seed = 0; seed < 4; seed++) {
		struct shunt_node *nodes = fleet_new(12, seed);

		fleet_weigh(nodes, 12, seed < 2 ? 4 : 40, &random);
		nodes[seed].weight = 65535;
		for (size_t i = 0; i < ARRAY_SIZE(steps); i++)
			expect_least_movement(nodes, 12, seed % 2 ? SHUNT_RING : SHUNT_RENDEZVOUS,
					      seed, steps[i]);
		free(nodes);
	}
}

static void jump_at_the_end_and_equal_ketama_move_only_what_they_must(void **state)
{
	struct shunt_node *nodes = fleet_new(20, 8);

	(void)state;
	for (uint32_t count = 20; count > 12; count--)
		expect_least_movement(nodes, count, SHUNT_JUMP, count - 1, 0);
	for (uint32_t node = 0; node < 8; node++)
		expect_least_movement(nodes, 12, SHUNT_KETAMA, node, 0);
	free(nodes);
}

static void slots_are_dealt_as_redis_cli_deals_them(void **state)
{
	const struct shunt_node nodes[] = { { "c", 1 }, { "a", 1 }, { "b", 1 } };
	struct shunt_hash *hash =
		hash_of(nodes, 3, (struct shunt_options){ .algorithm = SHUNT_SLOTS });

	(void)state;
	for (uint32_t slot = 0; slot < SHUNT_KEYSLOTS; slot++)
		assert_int_equal(shunt_lookup_digest(hash, slot), slot <= 5460	  ? 1
								  : slot <= 10922 ? 2
										  : 0);
	shunt_free(hash);
}

/* Every node must reach the floor of its share, and come down to the ceiling; one sum dominates. */
static void expect_fewest_moves(const struct shunt_hash *old, const struct shunt_hash *new,
				const struct shunt_node *nodes, uint32_t count)
{
	double before[count], after[count], lacking = 0, spare = 0;
	uint32_t moved = 0;

	memset(before, 0, sizeof(before));
	memset(after, 0, sizeof(after));
	for (uint32_t slot = 0; slot < SHUNT_KEYSLOTS; slot++) {
		before[shunt_lookup_digest(old, slot)]++;
		after[shunt_lookup_digest(new, slot)]++;
		moved += shunt_lookup_digest(old, slot) != shunt_lookup_digest(new, slot);
	}
	for (uint32_t i = 0; i < count; i++) {
		double share = SHUNT_KEYSLOTS * share_of(nodes, count, i);

		assert_in_range(after[i], floor(share), ceil(share));
		lacking += fmax(floor(share) - before[i], 0);
		spare += fmax(before[i] - ceil(share), 0);
	}
	assert_int_equal(moved, fmax(lacking, spare));
}

static void slots_rebalance_with_the_fewest_moves(void **state)
{
	struct shunt_node *nodes = fleet_new(30, 9);
	struct shunt_hash *old =
		hash_of(nodes, 30, (struct shunt_options){ .algorithm = SHUNT_SLOTS });
	uint64_t random = 9;

	(void)state;
	for (int step = 0; step < 100; step++) {
		for (uint32_t changes = random_below(&random, 4); changes; changes--)
			nodes[random_below(&random, 30)].weight = random_below(&random, 4);

		struct shunt_hash *new = shunt_rebalance(old, nodes, 30, NULL);

		expect_fewest_moves(old, new, nodes, 30);
		shunt_free(old);
		old = new;
	}
	shunt_free(old);
	free(nodes);
}

static void a_ring_of_the_largest_weights_stays_small(void **state)
{
	struct shunt_node *nodes = fleet_new(50, 10);

	(void)state;
	for (uint32_t i = 0; i < 50; i++)
		nodes[i].weight = SHUNT_MAX_WEIGHT;

	struct shunt_hash *hash =
		hash_of(nodes, 50, (struct shunt_options){ .algorithm = SHUNT_RING });

	assert_in_range(shunt_memory(hash), 50 * 2400 * 8, 50 * 20000);
	shunt_free(hash);
	free(nodes);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(published_values),
		cmocka_unit_test(tables_and_keys_follow_weights),
		cmocka_unit_test(a_node_of_weight_0_is_as_if_absent),
		cmocka_unit_test(only_jump_and_modulo_depend_on_order),
		cmocka_unit_test(only_slots_depends_on_history),
		cmocka_unit_test(ring_and_rendezvous_move_only_what_they_must),
		cmocka_unit_test(jump_at_the_end_and_equal_ketama_move_only_what_they_must),
		cmocka_unit_test(slots_are_dealt_as_redis_cli_deals_them),
		cmocka_unit_test(slots_rebalance_with_the_fewest_moves),
		cmocka_unit_test(a_ring_of_the_largest_weights_stays_small),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
