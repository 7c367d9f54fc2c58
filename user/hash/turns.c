/*
 * Testing every member in every round would cost members x slots when one weight is far above the
 * rest. So each member computes the rounds of its own turns, for a window of rounds that holds
 * several turns a member, and a counting sort puts them in order.
 */
#include "hash/turns.h"

#include <string.h>

#define TURNS_PER_MEMBER 16
#define LEAST_TURNS 1024

struct turn_schedule {
	uint64_t target;
	uint32_t rounds_before; /* the rounds that pass before its next turn */
};

struct turn {
	uint32_t round, member; /* the round counts from the window's first */
};

int shunt__turns_init(struct turns *turns, const struct members *members)
{
	uint64_t wanted = MAX((weights_are_equal(members) ? 1 : TURNS_PER_MEMBER) * members->count,
			      LEAST_TURNS);
	/* Rounding, and the turn that all have in round 1, add less than two turns a member. */
	size_t room = wanted + 2 * (size_t)members->count;

	*turns = (struct turns){ .members = members,
				 .rounds = wanted * members->max_weight / members->total_weight };
	turns->order = malloc(room * sizeof(*turns->order));
	if (!turns->order)
		return -1;
	/* With equal weights every window is the same. */
	if (weights_are_equal(members)) {
		for (uint32_t round = 0; round < turns->rounds; round++)
			for (uint32_t i = 0; i < members->count; i++)
				turns->order[turns->count++] = i;
		return 0;
	}
	turns->schedules = calloc(members->count, sizeof(*turns->schedules));
	turns->unsorted = malloc(room * sizeof(*turns->unsorted));
	turns->starts = malloc((turns->rounds + 1) * sizeof(*turns->starts));
	return turns->schedules && turns->unsorted && turns->starts ? 0 : -1;
}

static void list_turns(struct turns *turns, uint32_t member)
{
	uint32_t weight = turns->members->at[member].weight;
	struct turn_schedule *schedule = &turns->schedules[member];

	while (schedule->rounds_before < turns->first_round + turns->rounds) {
		uint32_t round = schedule->rounds_before - turns->first_round;

		turns->unsorted[turns->count++] = (struct turn){ round, member };
		turns->starts[round + 1]++;
		schedule->target += turns->members->max_weight;
		schedule->rounds_before =
			MAX(schedule->rounds_before + 1, (schedule->target - 1) / weight);
	}
}

void shunt__turns_advance(struct turns *turns)
{
	if (weights_are_equal(turns->members))
		return;
	turns->count = 0;
	memset(turns->starts, 0, (turns->rounds + 1) * sizeof(*turns->starts));
	for (uint32_t i = 0; i < turns->members->count; i++)
		list_turns(turns, i);
	for (uint32_t round = 1; round < turns->rounds; round++)
		turns->starts[round] += turns->starts[round - 1];
	for (uint32_t i = 0; i < turns->count; i++)
		turns->order[turns->starts[turns->unsorted[i].round]++] = turns->unsorted[i].member;
	turns->first_round += turns->rounds;
}

void shunt__turns_free(struct turns *turns)
{
	free(turns->order);
	free(turns->schedules);
	free(turns->unsorted);
	free(turns->starts);
}
