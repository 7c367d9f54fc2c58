/* What the algorithms share. Inner names begin with shunt__, as a static link exposes them. */
#pragma once

#include <stdbool.h>
#include <stdlib.h>
#include <sys/param.h>

#include "shunt/shunt.h"

#define NO_MEMBER UINT32_MAX

/* A node that takes part, which is to say one of weight above 0. */
struct member {
	const char *name;
	uint32_t weight;
	uint32_t node; /* its index in the caller's list */
};

struct members {
	struct member *at;
	uint32_t count;
	uint32_t max_weight;
	uint64_t total_weight;
};

/* Both return -1. */
int shunt__fail(struct shunt_error *error, const char *format, ...)
	__attribute__((format(printf, 2, 3)));
int shunt__no_memory(struct shunt_error *error);

int shunt__check_nodes(const struct shunt_node *nodes, size_t count, struct shunt_error *error);
int shunt__check_size(uint32_t size, size_t count, struct shunt_error *error);
int shunt__members_init(struct members *members, const struct shunt_node *nodes, size_t count,
			bool by_name, struct shunt_error *error);
int shunt__maglev_fill(const struct members *members, uint32_t size, uint32_t *slots);
