/* The backend program's map `host_rules`, for host/ alone: from a setup to records, and back. */
#pragma once

#include "backend.h"
#include "host/setup.h"
#include "net/inventory.h"

struct rule_record {
	struct rule_key key;
	struct rule_value value;
};

/* Sorted, with no record twice. The caller frees `items`. */
struct rule_records {
	struct rule_record *items;
	size_t count;
};

/* What the map should hold. It depends on the host's addresses and routes too. */
struct rule_records rules_map_wanted(const struct setup *setup, const struct inventory *inventory);
/* What the map does hold; nothing if fd is -1. */
struct rule_records rules_map_read(int fd);
bool rules_map_equal(const struct rule_records *a, const struct rule_records *b);
/* Adds the rules that the records stand for, and the interface to each of their VIPs. */
void rules_map_to_setup(const struct rule_records *records, const char *interface,
			struct setup *setup);
