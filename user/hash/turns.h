/*
 * Whose turn it is, in weighted Maglev. In round r = 1, 2, ... a member takes a turn if r x weight
 * is at least its target, which starts at 0 and grows by the largest weight with each turn.
 */
#pragma once

#include "hash/internal.h"

struct turns {
	uint32_t *order; /* the members' indexes, for a window of rounds */
	uint32_t count;

	const struct members *members;
	struct turn_schedule *schedules;
	struct turn *unsorted;
	uint32_t *starts;
	uint32_t first_round, rounds;
};

/* Returns -1 if memory runs out. Call shunt__turns_free() either way. */
int shunt__turns_init(struct turns *turns, const struct members *members);
/* Moves order and count on to the next window, which is never empty. */
void shunt__turns_advance(struct turns *turns);
void shunt__turns_free(struct turns *turns);
