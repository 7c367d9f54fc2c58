/* Arrays that grow. */
#pragma once

#include <stdlib.h>

#include "util/base.h"

/* Makes room for one more element in an array that has grown only by this function. */
static inline void *array_grow(void *array, size_t count, size_t element_size)
{
	return count & (count - 1) ? array : xreallocarray(array, 2 * count + 1, element_size);
}

/* A list of pointers. All zero is empty. */
struct list {
	void **items;
	size_t count;
};

static inline void list_add(struct list *list, void *item)
{
	list->items = array_grow(list->items, list->count, sizeof(*list->items));
	list->items[list->count++] = item;
}

static inline void list_clear(struct list *list)
{
	free(list->items);
	*list = (struct list){};
}
