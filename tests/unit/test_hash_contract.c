/* What libshunt's header promises: refusals, ownership, and mappings that never change. */
#include <xxhash.h>

#include "../hash/harness.h"

static void expect_refusal(const struct shunt_node *nodes, size_t count,
			   struct shunt_options options, const char *cause)
{
	struct shunt_error error;
	uint32_t untouched = 7;

	assert_int_equal(shunt_check_table(nodes, count, &options, &error), -1);
	assert_says(error.message, cause);
	assert_int_equal(shunt_fill_table(nodes, count, &options, &untouched, NULL), -1);
	assert_int_equal(untouched, 7);
}

static void bad_sizes_are_refused(void **state)
{
	struct shunt_node *nodes = fleet_new(8, 0);

	(void)state;
	for_each_algorithm(algorithm) {
		expect_refusal(nodes, 8, (struct shunt_options){ algorithm, 65536, 0 },
			       "not prime; the nearest primes are 65521 and 65537");
		expect_refusal(nodes, 0, (struct shunt_options){ algorithm, 49, 0 }, "47 and 53");
		expect_refusal(nodes, 1, (struct shunt_options){ algorithm, 1, 0 }, "not prime");
		expect_refusal(nodes, 8, (struct shunt_options){ algorithm, 7, 0 }, "at least 11");
		expect_refusal(nodes, 8, (struct shunt_options){ algorithm, UINT32_MAX, 0 },
			       "the largest is 5000011");
	}
	free(nodes);
}

static void bad_nodes_and_options_are_refused(void **state)
{
	const struct shunt_node twice[] = { { "a", 1 }, { "b", 2 }, { "a", 0 } };
	const struct shunt_node odd[] = { { NULL, 1 }, { "", 1 }, { "a", 65536 } };
	const struct shunt_options none = { 0 };
	struct shunt_node *many = fleet_new(16385, 0);

	(void)state;
	expect_refusal(twice, 3, none, "duplicate name 'a'");
	expect_refusal(odd, 1, none, "no name");
	expect_refusal(odd + 1, 1, none, "no name");
	expect_refusal(odd + 2, 1, none, "65536");
	expect_refusal(twice, 2, (struct shunt_options){ SHUNT_JUMP, 0, 0 }, "'b' has weight 2");
	expect_refusal(twice, 2, (struct shunt_options){ SHUNT_ALGORITHM_COUNT, 0, 0 },
		       "no algorithm");
	expect_refusal(twice, 2, (struct shunt_options){ SHUNT_RING, 0, UINT32_MAX }, "vnodes");
	expect_refusal(many, 501, (struct shunt_options){ SHUNT_RING, 0, 100000 },
		       "50100000 points");
	expect_refusal(many, 16385, (struct shunt_options){ SHUNT_SLOTS, 0, 0 }, "16385 nodes");
	free(many);
}

static void no_usable_node_passes_the_check_and_fails_the_fill(void **state)
{
	const struct shunt_node idle = { "a", 0 };
	struct shunt_error error;
	uint32_t slots[7];

	(void)state;
	for_each_algorithm(algorithm) {
		const struct shunt_options options = { algorithm, 7, 0 };

		for (size_t count = 0; count < 2; count++) {
			assert_int_equal(shunt_check_table(&idle, count, &options, NULL), 0);
			assert_int_equal(shunt_fill_table(&idle, count, &options, slots, &error),
					 -1);
			assert_says(error.message, count ? "weight 0" : "empty");
			assert_null(shunt_new(&idle, count, &options, NULL));
		}
	}
}

static void bad_load_factors_are_refused(void **state)
{
	const double factors[] = { 0.999, -1, NAN, INFINITY };
	struct shunt_hash *hash = shunt_new(&(struct shunt_node){ "a", 1 }, 1, NULL, NULL);
	struct shunt_error error;

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(factors); i++) {
		assert_null(shunt_loads_new(hash, factors[i], &error));
		assert_says(error.message, "from 1 to");
	}
	shunt_free(hash);
}

static void names_round_trip(void **state)
{
	(void)state;
	for_each_algorithm(algorithm)
		assert_int_equal(shunt_algorithm_from_name(shunt_algorithm_name(algorithm)),
				 algorithm);
	assert_int_equal(shunt_algorithm_from_name("Maglev"), -1);
	assert_null(shunt_algorithm_name(SHUNT_ALGORITHM_COUNT));
}

static void a_hash_outlives_its_nodes_and_takes_any_key(void **state)
{
	(void)state;
	for_each_algorithm(algorithm) {
		struct shunt_node *nodes = fleet_new(1, 0);
		struct shunt_hash *hash =
			hash_of(nodes, 1, (struct shunt_options){ algorithm, 2, 1 });

		free(nodes);
		assert_int_equal(shunt_lookup(hash, NULL, 0), 0);
		assert_int_equal(shunt_lookup_digest(hash, UINT64_MAX), 0);

		struct shunt_hash *next =
			shunt_rebalance(hash, &(struct shunt_node){ "z", 1 }, 1, NULL);

		assert_int_equal(shunt_lookup_digest(next, 0), 0);
		shunt_free(next);
		shunt_free(hash);
	}
}

/* A table, and three replicas of some keys, with equal weights and then with all sorts. */
static uint64_t fingerprint(enum shunt_algorithm algorithm)
{
	struct shunt_node *nodes = fleet_new(50, 1);
	uint64_t sum = 0;

	for (int pass = 0; pass < 2; pass++) {
		struct shunt_hash *hash =
			hash_of(nodes, 50, (struct shunt_options){ .algorithm = algorithm });
		uint32_t *slots = table_of(nodes, 50, algorithm, 65537), three[3];

		sum = XXH64(slots, 65537 * sizeof(*slots), sum);
		for (uint32_t key = 0; key < 1000; key++) {
			shunt_replicas(hash, digest_of(hash, key), three, 3, NULL);
			sum = XXH64(three, sizeof(three), sum);
		}
		for (uint32_t i = 0; i < 50 && algorithm != SHUNT_JUMP; i++)
			nodes[i].weight = i * i * i / 2;
		free(slots);
		shunt_free(hash);
	}
	free(nodes);
	return sum;
}

/*
 * Balancers of two releases must agree, and users' data lies where these mappings put it. If this
 * fails, undo the change: a different mapping needs a new algorithm's name.
 */
static void mappings_never_change(void **state)
{
	static const uint64_t pinned[SHUNT_ALGORITHM_COUNT] = {
		0x9847991fb92816e1, 0xfdd3ce271eaf05ab, 0x4499efcccc8f116b, 0x6c870f386f3f1314,
		0xa2b0b3fc7c40bb13, 0x99a953ba462bdd6b, 0xbc889d7a9dab42ca, 0xc87d3cd139851ba2,
	};

	(void)state;
	for_each_algorithm(algorithm)
		assert_int_equal(fingerprint(algorithm), pinned[algorithm]);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(bad_sizes_are_refused),
		cmocka_unit_test(bad_nodes_and_options_are_refused),
		cmocka_unit_test(no_usable_node_passes_the_check_and_fails_the_fill),
		cmocka_unit_test(bad_load_factors_are_refused),
		cmocka_unit_test(names_round_trip),
		cmocka_unit_test(a_hash_outlives_its_nodes_and_takes_any_key),
		cmocka_unit_test(mappings_never_change),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
