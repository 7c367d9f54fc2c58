/* Sorted sets of heap items, on the C library's balanced tree. An item begins with its key. */
#pragma once

#include <search.h>
#include <stddef.h>

struct set {
	void *root;
	int (*compare)(const void *a, const void *b);
};

void *set_find(const struct set *set, const void *key);
/* Some item that matches under an order which is coarser than the set's own. */
void *set_find_by(const struct set *set, const void *key,
		  int (*compare)(const void *key, const void *item));
/* Adds a copy of an item whose key is not there yet, and returns the copy. */
void *set_add(struct set *set, const void *item, size_t size);
/* Frees the item too. */
void set_delete(struct set *set, void *item);
/* The visitor must not add or delete. */
void set_each(const struct set *set, void (*visit)(void *item, void *context), void *context);
void set_clear(struct set *set);
