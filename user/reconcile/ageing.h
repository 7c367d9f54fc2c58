/* The clock's tick: it ages slots and flow entries, and tends the interfaces and routes. */
#pragma once

#include "reconcile/reconciler.h"

struct ager;

/*
 * Call it before any backend id is given out: it first removes the entries of backends that an
 * earlier daemon ended.
 */
struct ager *ager_open(const struct reconciler_parts *parts, struct reconciler *reconciler);
void ager_close(struct ager *ager);
