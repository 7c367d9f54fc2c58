#include "net/set.h"

#include <stdlib.h>
#include <string.h>

#include "util/base.h"
#include "util/must.h"

struct visitor {
	void (*visit)(void *item, void *context);
	void *context;
};

void *set_find_by(const struct set *set, const void *key,
		  int (*compare)(const void *key, const void *item))
{
	void **node = tfind(key, &set->root, compare);

	return node ? *node : NULL;
}

void *set_find(const struct set *set, const void *key)
{
	return set_find_by(set, key, set->compare);
}

void *set_add(struct set *set, const void *item, size_t size)
{
	void *copy = memcpy(xcalloc(1, size), item, size);

	must(tsearch(copy, &set->root, set->compare));
	return copy;
}

void set_delete(struct set *set, void *item)
{
	tdelete(item, &set->root, set->compare);
	free(item);
}

static void visit_node(const void *node, VISIT order, void *context)
{
	const struct visitor *visitor = context;

	if (order == postorder || order == leaf)
		visitor->visit(*(void *const *)node, visitor->context);
}

void set_each(const struct set *set, void (*visit)(void *item, void *context), void *context)
{
	twalk_r(set->root, visit_node, &(struct visitor){ visit, context });
}

void set_clear(struct set *set)
{
	tdestroy(set->root, free);
	set->root = NULL;
}
