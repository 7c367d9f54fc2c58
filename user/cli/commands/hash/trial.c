#include "cli/commands/hash/trial.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "cli/commands/hash/change.h"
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

void trial_init(struct trial *trial, const struct nodes *nodes, size_t keys)
{
	struct nodes joined = copy_nodes(nodes), left = copy_nodes(nodes);
	size_t leaver = pick_leaver(nodes);

	/* No name in a nodes file has a space. */
	joined.at[joined.count++] =
		(struct shunt_node){ "new node", MAX(total_weight(nodes) / nodes->count, 1) };
	memmove(left.at + leaver, left.at + leaver + 1, (--left.count - leaver) * sizeof(*left.at));
	*trial = (struct trial){ .nodes = nodes,
				 .changes = { [JOIN].nodes = joined, [LEAVE].nodes = left },
				 .leaver = nodes->at[leaver].name,
				 .keys = keys };
	for (struct change *change = trial->changes; change < trial->changes + CHANGES; change++) {
		change->matches = match_nodes(nodes, &change->nodes);
		change->least = total_weight(&change->nodes)
					? least_movement(nodes, &change->nodes, change->matches)
					: NAN;
	}
}

void trial_free(struct trial *trial)
{
	for (int i = 0; i < CHANGES; i++) {
		nodes_free(&trial->changes[i].nodes);
		free(trial->changes[i].matches);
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
				     struct result *result)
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

static double peak_load(const struct trial *trial, const uint32_t *owners)
{
	const struct nodes *nodes = trial->nodes;
	size_t *loads = xcalloc(nodes->count, sizeof(*loads));
	double peak = 0;

	for (size_t i = 0; i < trial->keys; i++)
		loads[owners[i]]++;
	for (size_t i = 0; i < nodes->count; i++)
		if (loads[i])
			peak = fmax(peak, (double)loads[i] / nodes->at[i].weight);
	free(loads);
	return peak * total_weight(nodes) / trial->keys;
}

static double share_moved(const struct trial *trial, const struct change *change,
			  const struct shunt_hash *old, const uint32_t *old_owners)
{
	struct shunt_hash *hash = shunt_rebalance(old, change->nodes.at, change->nodes.count, NULL);
	size_t moved = 0;

	if (!hash)
		return NAN;

	uint32_t *owners = xcalloc(trial->keys, sizeof(*owners));

	look_up_all(hash, trial->keys, owners);
	for (size_t i = 0; i < trial->keys; i++)
		moved += owners[i] != change->matches[old_owners[i]];
	free(owners);
	shunt_free(hash);
	return (double)moved / trial->keys;
}

struct result trial_run(const struct trial *trial, const struct shunt_options *options)
{
	struct result result = { 0 };
	struct shunt_hash *hash = time_build(trial->nodes, options, &result);

	result.refused = !hash;
	if (result.refused)
		return result;

	uint32_t *owners = xcalloc(trial->keys, sizeof(*owners));

	/* Keeps the page faults out of the timing. */
	memset(owners, 0xff, trial->keys * sizeof(*owners));

	double start = cpu_ns();

	look_up_all(hash, trial->keys, owners);
	result.lookup_ns = (cpu_ns() - start) / trial->keys;
	result.bytes = shunt_memory(hash);
	result.peak = peak_load(trial, owners);
	for (int i = 0; i < CHANGES; i++)
		result.moved[i] = share_moved(trial, &trial->changes[i], hash, owners);
	free(owners);
	shunt_free(hash);
	return result;
}
