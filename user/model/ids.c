#include "model/ids.h"

#include <stdlib.h>

void ids_init(struct ids *ids, size_t capacity)
{
	*ids = (struct ids){ .queue = xcalloc(capacity, sizeof(*ids->queue)),
			     .capacity = capacity };
}

void ids_clear(struct ids *ids)
{
	free(ids->queue);
}

void ids_give(struct ids *ids, uint32_t id, uint64_t usable_from)
{
	ids->queue[(ids->first + ids->count++) % ids->capacity] =
		(struct free_id){ id, usable_from };
}

uint32_t ids_take(struct ids *ids, uint64_t now)
{
	const struct free_id *oldest = &ids->queue[ids->first];

	if (!ids->count || oldest->usable_from > now)
		return 0;
	ids->first = (ids->first + 1) % ids->capacity;
	ids->count--;
	return oldest->id;
}
