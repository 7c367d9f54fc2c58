/* Sorted sets of heap records, on the C library's balanced tree. A record begins with its key. */
#pragma once

#include <search.h>
#include <stddef.h>

struct set {
	void *root;
	int (*compare)(const void *a, const void *b);
};

void *set_find(const struct set *set, const void *key);
/* Some record that matches under an order which is coarser than the set's own. */
void *set_find_by(const struct set *set, const void *key,
		  int (*compare)(const void *key, const void *record));
/* Adds a copy of a record whose key is not there yet, and returns the copy. */
void *set_add(struct set *set, const void *record, size_t size);
/* Frees the record too. */
void set_delete(struct set *set, void *record);
/* The visitor must not add or delete. */
void set_each(const struct set *set, void (*visit)(void *record, void *context), void *context);
void set_clear(struct set *set);
