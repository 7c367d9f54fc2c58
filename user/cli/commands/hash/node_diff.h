/* How two lists of nodes differ. A node is the same node if it has the same name. */
#pragma once

#include "config/nodes.h"

#define NODE_GONE UINT32_MAX

/* For each node of `from`, its index in `to`, or NODE_GONE. The caller frees it. */
uint32_t *match_nodes(const struct nodes *from, const struct nodes *to);

uint64_t total_weight(const struct nodes *nodes);

/* The least share of the keys that can move, if loads follow weights before and after. */
double least_movement(const struct nodes *from, const struct nodes *to, const uint32_t *matches);
