/* Measures the algorithms on a list of nodes, with made-up keys. */
#pragma once

#include <stdbool.h>

#include "config/nodes.h"

enum {
	JOIN,  /* a node of the mean weight is added at the end of the list */
	LEAVE, /* the node in the middle of the list is removed */
	SCENARIOS
};

struct measurement {
	const struct nodes *nodes;
	struct scenario {
		struct nodes nodes;
		uint32_t *matches;
		double least; /* the share of keys that must move */
	} scenarios[SCENARIOS];
	const char *leaver;
	size_t keys;
};

/* A figure that cannot be measured is NAN. */
struct figures {
	bool refused;
	struct shunt_error error; /* if refused */
	double peak;		  /* the most that a node holds, over its weighted share */
	double moved[SCENARIOS];  /* shares of the keys */
	double build_ms, lookup_ns;
	size_t bytes;
};

void measurement_init(struct measurement *measurement, const struct nodes *nodes, size_t keys);
struct figures measurement_run(const struct measurement *measurement,
			       const struct shunt_options *options);
void measurement_free(struct measurement *measurement);
