/*
 * A nodes file, and where it puts keys. Each function prints its errors and returns an EXIT_ code.
 */
#pragma once

#include "cli/commands/hash/arguments.h"
#include "cli/commands/hash/keys.h"
#include "config/nodes.h"

struct mapping {
	struct nodes nodes;
	struct shunt_hash *hash;
	struct shunt_loads *loads; /* with --max-load */
	uint32_t *chosen;	   /* the last key's nodes, best first */
	size_t replicas;
};

/* Reads a nodes file, and checks it against the algorithm. */
int read_nodes(const char *path, enum shunt_algorithm algorithm, struct nodes *out);

/* The mapping after the first `steps` of the --to files. Close it even after a failure. */
int mapping_open(struct mapping *mapping, const struct hash_arguments *arguments, size_t steps);
/* The mapping that follows `before`, which is NULL for the first. */
int mapping_follow(struct mapping *mapping, const struct mapping *before, const char *path,
		   const struct hash_arguments *arguments);
void mapping_close(struct mapping *mapping);

/* Puts the key's nodes in mapping->chosen. */
void mapping_choose(struct mapping *mapping, const struct input_key *key);

static inline const char *node_name(const struct mapping *mapping, uint32_t node)
{
	return mapping->nodes.at[node].name;
}
