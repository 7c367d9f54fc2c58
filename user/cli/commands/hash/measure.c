#include "cli/commands/hash/measure.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "cli/commands/hash/node_diff.h"
#include "util/base.h"

#define BUILDS 3

static struct nodes copy_nodes(const struct nodes *nodes)
{
	struct nodes copy = { .at = xcalloc(nodes->count + 1, sizeof(*copy.at)),
			      .count = nodes->count };

	memcpy(copy.at, nodes->at, nodes->count * sizeof(*copy.at));
	return copy;
}

/* The first node with a weight, from the middle of the list on. */
static size_t pick_leaver(const struct nodes *nodes)
{
	size_t at = (nodes->count - 1) / 2;

	while (!nodes->at[at].weight)
		at = (at + 1) % nodes->count;
	return at;
}

void measurement_init(struct measurement *measurement, const struct nodes *nodes, size_t keys)
{
	struct nodes joined = copy_nodes(nodes), left = copy_nodes(nodes);
	size_t leaver = pick_leaver(nodes);

	/* No name in a nodes file has a space. */
	joined.at[joined.count++] =
		(struct shunt_node){ "new node", MAX(total_weight(nodes) / nodes->count, 1) };
	memmove(left.at + leaver, left.at + leaver + 1, (--left.count - leaver) * sizeof(*left.at));
	*measurement =
		(struct measurement){ .nodes = nodes,
				      .scenarios = { [JOIN].nodes = joined, [LEAVE].nodes = left },
				      .leaver = nodes->at[leaver].name,
				      .keys = keys };
	for (struct scenario *scenario = measurement->scenarios;
	     scenario < measurement->scenarios + SCENARIOS; scenario++) {
		scenario->matches = match_nodes(nodes, &scenario->nodes);
		scenario->least =
			total_weight(&scenario->nodes)
				? least_movement(nodes, &scenario->nodes, scenario->matches)
				: NAN;
	}
}

void measurement_free(struct measurement *measurement)
{
	for (int i = 0; i < SCENARIOS; i++) {
		nodes_free(&measurement->scenarios[i].nodes);
		free(measurement->scenarios[i].matches);
	}
}

/* Not the wall clock, so that other work on the machine counts for less. */
static double cpu_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
	return now.tv_sec * 1e9 + now.tv_nsec;
}

static struct shunt_hash *time_build(const struct nodes *nodes, const struct shunt_options *options,
				     struct figures *result)
{
	struct shunt_hash *hash = NULL;

	result->build_ms = INFINITY;
	for (int i = 0; i < BUILDS; i++) {
		shunt_free(hash);

		double start = cpu_ns();

		hash = shunt_new(nodes->at, nodes->count, options, &result->error);
		result->build_ms = fmin(result->build_ms, (cpu_ns() - start) / 1e6);
	}
	return hash;
}

/* Keys of eight bytes that look random: CRC16 would spread a counter more evenly than real keys. */
static void look_up_all(const struct shunt_hash *hash, size_t keys, uint32_t *owners)
{
	uint64_t key = 0;

	for (size_t i = 0; i < keys; i++) {
		key = key * 6364136223846793005 + 1442695040888963407;
		owners[i] = shunt_lookup(hash, &key, sizeof(key));
	}
}

static double peak_load(const struct measurement *measurement, const uint32_t *owners)
{
	const struct nodes *nodes = measurement->nodes;
	size_t *loads = xcalloc(nodes->count, sizeof(*loads));
	double peak = 0;

	for (size_t i = 0; i < measurement->keys; i++)
		loads[owners[i]]++;
	for (size_t i = 0; i < nodes->count; i++)
		if (loads[i])
			peak = fmax(peak, (double)loads[i] / nodes->at[i].weight);
	free(loads);
	return peak * total_weight(nodes) / measurement->keys;
}

static double share_moved(const struct measurement *measurement, const struct scenario *scenario,
			  const struct shunt_hash *old, const uint32_t *old_owners)
{
	struct shunt_hash *hash =
		shunt_rebalance(old, scenario->nodes.at, scenario->nodes.count, NULL);
	size_t moved = 0;

	if (!hash)
		return NAN;

	uint32_t *owners = xcalloc(measurement->keys, sizeof(*owners));

	look_up_all(hash, measurement->keys, owners);
	for (size_t i = 0; i < measurement->keys; i++)
		moved += owners[i] != scenario->matches[old_owners[i]];
	free(owners);
	shunt_free(hash);
	return (double)moved / measurement->keys;
}

struct figures measurement_run(const struct measurement *measurement,
			       const struct shunt_options *options)
{
	struct figures result = { 0 };
	struct shunt_hash *hash = time_build(measurement->nodes, options, &result);

	result.refused = !hash;
	if (result.refused)
		return result;

	uint32_t *owners = xcalloc(measurement->keys, sizeof(*owners));

	/* Keeps the page faults out of the timing. */
	memset(owners, 0xff, measurement->keys * sizeof(*owners));

	double start = cpu_ns();

	look_up_all(hash, measurement->keys, owners);
	result.lookup_ns = (cpu_ns() - start) / measurement->keys;
	result.bytes = shunt_memory(hash);
	result.peak = peak_load(measurement, owners);
	for (int i = 0; i < SCENARIOS; i++)
		result.moved[i] =
			share_moved(measurement, &measurement->scenarios[i], hash, owners);
	free(owners);
	shunt_free(hash);
	return result;
}
