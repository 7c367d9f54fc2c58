/* Measures the algorithms on a list of nodes, with made-up keys. */
#pragma once

#include <stdbool.h>

#include "config/nodes.h"

enum {
	JOIN,  /* a node of the mean weight is added at the end of the list */
	LEAVE, /* the node in the middle of the list is removed */
	CHANGES
};

struct trial {
	const struct nodes *nodes;
	struct change {
		struct nodes nodes;
		uint32_t *matches;
		double least; /* the share of keys that must move */
	} changes[CHANGES];
	const char *leaver;
	size_t keys;
};

/* A figure that cannot be had is NAN. */
struct result {
	bool refused;
	struct shunt_error error; /* if refused */
	double peak;		  /* the most that a node holds, over its weighted share */
	double moved[CHANGES];	  /* shares of the keys */
	double build_ms, lookup_ns;
	size_t bytes;
};

void trial_init(struct trial *trial, const struct nodes *nodes, size_t keys);
struct result trial_run(const struct trial *trial, const struct shunt_options *options);
void trial_free(struct trial *trial);
