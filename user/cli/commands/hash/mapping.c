#include "cli/commands/hash/mapping.h"

#include <stdlib.h>
#include <string.h>

#include "cli/output.h"
#include "util/base.h"

#define MEMCACHED_PORT ":11211"

static void warn_of_default_port(const char *path, const struct nodes *nodes)
{
	for (size_t i = 0; i < nodes->count; i++) {
		const char *name = nodes->at[i].name, *port = strrchr(name, ':');

		if (port && !strcmp(port, MEMCACHED_PORT)) {
			print_warning("%s:%u: libmemcached leaves the default port out of a name; "
				      "to agree with it, write '%.*s'",
				      path, nodes->lines[i], (int)(port - name), name);
			return;
		}
	}
}

int read_nodes(const char *path, enum shunt_algorithm algorithm, struct nodes *out)
{
	const struct shunt_options options = { .algorithm = algorithm };
	struct shunt_error error;
	struct error err;

	if (nodes_read(path, out, &err))
		return refuse("%s", err.text);
	if (algorithm == SHUNT_KETAMA)
		warn_of_default_port(path, out);
	/* One at a time, so that the library's refusal of a weight gets its line. */
	for (size_t i = 0; algorithm == SHUNT_JUMP && i < out->count; i++)
		if (shunt_check_table(&out->at[i], 1, &options, &error))
			return refuse("%s:%u: %s", path, out->lines[i], error.message);
	return EXIT_DONE;
}

int mapping_follow(struct mapping *mapping, const struct mapping *before, const char *path,
		   const struct hash_arguments *arguments)
{
	const struct nodes *nodes = &mapping->nodes;
	struct shunt_error error;

	*mapping = (struct mapping){ .replicas = arguments->replicas };
	if (read_nodes(path, arguments->options.algorithm, &mapping->nodes))
		return EXIT_REFUSED;
	mapping->chosen = xcalloc(mapping->replicas, sizeof(*mapping->chosen));
	mapping->hash = before ? shunt_rebalance(before->hash, nodes->at, nodes->count, &error)
			       : shunt_new(nodes->at, nodes->count, &arguments->options, &error);
	/* Whether there are enough nodes for the replicas does not depend on the key. */
	if (!mapping->hash ||
	    shunt_replicas(mapping->hash, 0, mapping->chosen, mapping->replicas, &error))
		return refuse("%s: %s", path, error.message);
	if (!arguments->max_load)
		return EXIT_DONE;
	mapping->loads = shunt_loads_new(mapping->hash, arguments->max_load, &error);
	return mapping->loads ? EXIT_DONE : refuse("%s", error.message);
}

int mapping_open(struct mapping *mapping, const struct hash_arguments *arguments, size_t steps)
{
	int status = mapping_follow(mapping, NULL, arguments->nodes, arguments);

	for (size_t i = 0; i < steps && !status; i++) {
		struct mapping before = *mapping;

		status = mapping_follow(mapping, &before, arguments->to_files.items[i], arguments);
		mapping_close(&before);
	}
	return status;
}

void mapping_close(struct mapping *mapping)
{
	shunt_loads_free(mapping->loads);
	shunt_free(mapping->hash);
	free(mapping->chosen);
	nodes_free(&mapping->nodes);
}

void mapping_choose(struct mapping *mapping, const struct input_key *key)
{
	uint64_t digest =
		key->is_raw ? key->digest : shunt_digest(mapping->hash, key->bytes, key->size);
	uint32_t *chosen = mapping->chosen;

	shunt_replicas(mapping->hash, digest, chosen, mapping->replicas, NULL);
	if (!mapping->loads)
		return;

	/* The bound decides the first node. The others are the best of the rest. */
	uint32_t first = shunt_acquire(mapping->loads, digest);
	size_t at = 0;

	while (at + 1 < mapping->replicas && chosen[at] != first)
		at++;
	memmove(chosen + 1, chosen, at * sizeof(*chosen));
	chosen[0] = first;
}
