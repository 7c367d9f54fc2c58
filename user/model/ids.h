/* Ids for pools and backends. The one that has been free the longest is used first. */
#pragma once

#include "util/base.h"

struct free_id {
	uint32_t id;
	uint64_t usable_from;
};

struct ids {
	struct free_id *queue;
	size_t capacity, first, count;
};

/* It starts empty. */
void ids_init(struct ids *ids, size_t capacity);
void ids_clear(struct ids *ids);
/* The id is not handed out again until the `now` of ids_take() has reached `usable_from`. */
void ids_give(struct ids *ids, uint32_t id, uint64_t usable_from);
/* Returns 0 if there is none. */
uint32_t ids_take(struct ids *ids, uint64_t now);
