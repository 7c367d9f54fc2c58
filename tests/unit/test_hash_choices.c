/* A key's second and later choices: replicas and bounded loads. */
#include <pthread.h>

#include "../hash/harness.h"

#define NODES 12
#define THREADS 4
#define KEYS_PER_THREAD 2000

/* Node 0 has no weight, and node 1 has too little for a slot or a point of some algorithms. */
static struct shunt_node *uneven_nodes(enum shunt_algorithm algorithm, uint64_t *random)
{
	struct shunt_node *nodes = fleet_new(NODES, algorithm);

	fleet_weigh(nodes, NODES, algorithm == SHUNT_JUMP ? 1 : 65535, random);
	nodes[0].weight = 0;
	nodes[1].weight = 1;
	return nodes;
}

static void expect_distinct(const struct shunt_node *nodes, const uint32_t *list, uint32_t length,
			    uint32_t count)
{
	uint32_t *counts = tally(list, length, count);

	for (uint32_t i = 0; i < count; i++)
		assert_true(counts[i] <= (nodes[i].weight ? 1 : 0));
	free(counts);
}

static void replicas_are_distinct_and_extend_the_lookup(void **state)
{
	uint64_t random = 1;

	(void)state;
	for_each_algorithm(algorithm) {
		struct shunt_node *nodes = uneven_nodes(algorithm, &random);
		struct shunt_hash *hash =
			hash_of(nodes, NODES, (struct shunt_options){ algorithm, 1031, 5 });
		uint32_t all[NODES], three[3];
		struct shunt_error error;

		for (uint32_t key = 0; key < 100; key++) {
			uint64_t digest = digest_of(hash, key);

			assert_int_equal(shunt_replicas(hash, digest, all, NODES - 1, NULL), 0);
			assert_int_equal(shunt_replicas(hash, digest, three, 3, NULL), 0);
			assert_int_equal(all[0], shunt_lookup_digest(hash, digest));
			assert_memory_equal(all, three, sizeof(three));
			expect_distinct(nodes, all, NODES - 1, NODES);
		}
		assert_int_equal(shunt_replicas(hash, 0, all, NODES, &error), -1);
		assert_says(error.message, "12 replicas need 12 nodes");
		shunt_free(hash);
		free(nodes);
	}
}

static void replicas_are_distinct_among_many_nodes(void **state)
{
	struct shunt_node *nodes = fleet_new(4200, 1);
	struct shunt_hash *hash =
		hash_of(nodes, 4200, (struct shunt_options){ .algorithm = SHUNT_MODULO });
	uint32_t list[4200];

	(void)state;
	assert_int_equal(shunt_replicas(hash, 1, list, 1500, NULL), 0);
	expect_distinct(nodes, list, 1500, 4200);
	shunt_free(hash);
	free(nodes);
}

static void the_next_replica_inherits_the_key(void **state)
{
	static const enum shunt_algorithm ranked[] = { SHUNT_RING, SHUNT_KETAMA, SHUNT_RENDEZVOUS };
	uint64_t random = 2;

	(void)state;
	for (size_t n = 0; n < ARRAY_SIZE(ranked); n++) {
		const struct shunt_options options = { .algorithm = ranked[n] };
		struct shunt_node *nodes = fleet_new(NODES, n);

		fleet_weigh(nodes, NODES, ranked[n] == SHUNT_KETAMA ? 1 : 40, &random);

		struct shunt_hash *before = hash_of(nodes, NODES, options);
		struct shunt_hash *after = hash_of(nodes, NODES - 1, options);

		for (uint32_t key = 0; key < 500; key++) {
			uint32_t old[4], new[3];

			shunt_replicas(before, digest_of(before, key), old, 4, NULL);
			shunt_replicas(after, digest_of(after, key), new, 3, NULL);
			for (uint32_t i = 0, at = 0; i < 3; i++, at++) {
				at += old[at] == NODES - 1;
				assert_int_equal(new[i], old[at]);
			}
		}
		shunt_free(after);
		shunt_free(before);
		free(nodes);
	}
}

static void second_choices_are_even(void **state)
{
	struct shunt_node *nodes = fleet_new(NODES, 3);

	(void)state;
	for_each_algorithm(algorithm) {
		struct shunt_hash *hash =
			hash_of(nodes, NODES, (struct shunt_options){ .algorithm = algorithm });
		uint32_t counts[NODES] = { 0 }, two[2];

		for (uint32_t key = 0; key < 1000 * NODES; key++) {
			shunt_replicas(hash, digest_of(hash, key), two, 2, NULL);
			counts[two[1]]++;
		}
		for (uint32_t i = 0; i < NODES; i++)
			assert_near(counts[i], 1000, 300);
		shunt_free(hash);
	}
	free(nodes);
}

struct model {
	const struct shunt_node *nodes;
	uint64_t percent, total_weight, live, loads[NODES];
};

/* The first of the key's replicas that has room for it. */
static uint32_t model_acquire(struct model *model, const struct shunt_hash *hash, uint64_t digest)
{
	uint32_t choices[NODES - 1];
	uint64_t divisor = 100 * model->total_weight;

	shunt_replicas(hash, digest, choices, NODES - 1, NULL);
	model->live++;
	for (uint32_t i = 0; i < NODES - 1; i++) {
		uint64_t weight = model->nodes[choices[i]].weight;
		uint64_t bound = (model->percent * model->live * weight + divisor - 1) / divisor;

		if (model->loads[choices[i]] < bound) {
			model->loads[choices[i]]++;
			return choices[i];
		}
	}
	return UINT32_MAX;
}

static void churn(const struct shunt_hash *hash, struct model *model, uint64_t *random)
{
	struct shunt_loads *loads = shunt_loads_new(hash, model->percent / 100.0, NULL);

	for (uint32_t step = 0; step < 600; step++) {
		uint32_t node = random_below(random, NODES);
		uint64_t digest = digest_of(hash, step % 2 ? step : 0); /* half are one hot key */

		assert_int_equal(shunt_acquire(loads, digest), model_acquire(model, hash, digest));
		assert_int_equal(shunt_load(loads, node), model->loads[node]);
		if (step % 3)
			continue;
		assert_int_equal(shunt_release(loads, node), model->loads[node] ? 0 : -1);
		if (model->loads[node]) {
			model->loads[node]--;
			model->live--;
		}
	}
	assert_int_equal(shunt_release(loads, NODES), -1);
	shunt_loads_free(loads);
}

static void a_key_takes_its_first_choice_under_the_bound(void **state)
{
	static const uint32_t percents[] = { 100, 110, 125, 300 };
	uint64_t random = 4;

	(void)state;
	for_each_algorithm(algorithm) {
		struct shunt_node *nodes = uneven_nodes(algorithm, &random);
		struct shunt_hash *hash =
			hash_of(nodes, NODES, (struct shunt_options){ algorithm, 1031, 1 });

		for (size_t n = 0; n < ARRAY_SIZE(percents); n++) {
			struct model model = { .nodes = nodes, .percent = percents[n] };

			for (uint32_t i = 0; i < NODES; i++)
				model.total_weight += nodes[i].weight;
			churn(hash, &model, &random);
		}
		shunt_free(hash);
		free(nodes);
	}
}

static void *acquire_and_release_half(void *loads)
{
	for (uint32_t key = 0; key < KEYS_PER_THREAD; key++) {
		shunt_release(loads, shunt_acquire(loads, key));
		shunt_acquire(loads, key);
	}
	return NULL;
}

static void threads_share_the_loads(void **state)
{
	struct shunt_node *nodes = fleet_new(NODES, 5);
	struct shunt_hash *hash = shunt_new(nodes, NODES, NULL, NULL);
	struct shunt_loads *loads = shunt_loads_new(hash, 1.25, NULL);
	pthread_t threads[THREADS];
	uint64_t live = 0;

	(void)state;
	for (int i = 0; i < THREADS; i++)
		assert_int_equal(pthread_create(&threads[i], NULL, acquire_and_release_half, loads),
				 0);
	for (int i = 0; i < THREADS; i++)
		pthread_join(threads[i], NULL);
	for (uint32_t i = 0; i < NODES; i++)
		live += shunt_load(loads, i);
	assert_int_equal(live, THREADS * KEYS_PER_THREAD);
	shunt_loads_free(loads);
	shunt_free(hash);
	free(nodes);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(replicas_are_distinct_and_extend_the_lookup),
		cmocka_unit_test(replicas_are_distinct_among_many_nodes),
		cmocka_unit_test(the_next_replica_inherits_the_key),
		cmocka_unit_test(second_choices_are_even),
		cmocka_unit_test(a_key_takes_its_first_choice_under_the_bound),
		cmocka_unit_test(threads_share_the_loads),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
