/* libshunt: consistent hashing. docs/library.md is the guide. */
#ifndef SHUNT_SHUNT_H
#define SHUNT_SHUNT_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define SHUNT_API __attribute__((visibility("default")))

#define SHUNT_DEFAULT_SIZE 65537U
#define SHUNT_MAX_SIZE 5000011U
#define SHUNT_MAX_NODES 1000000U
#define SHUNT_MAX_WEIGHT 65535U

enum shunt_algorithm {
	SHUNT_MAGLEV,
	SHUNT_MAGLEV_LOCKSTEP,
	SHUNT_RING,
	SHUNT_KETAMA,
	SHUNT_RENDEZVOUS,
	SHUNT_JUMP,
	SHUNT_SLOTS,
	SHUNT_MODULO,
	SHUNT_ALGORITHM_COUNT
};

struct shunt_node {
	const char *name;
	uint32_t weight; /* 0 to 65535; a node of weight 0 gets no keys */
};

/* Zero in a field asks for its default. */
struct shunt_options {
	enum shunt_algorithm algorithm;
	uint32_t size;	 /* slots in a table: a prime, 65537 by default */
	uint32_t vnodes; /* ring: points for each unit of weight, 150 by default */
};

struct shunt_error {
	char message[256];
};

SHUNT_API const char *shunt_algorithm_name(enum shunt_algorithm algorithm);
/* Returns the algorithm, or -1 if there is none of that name. */
SHUNT_API int shunt_algorithm_from_name(const char *name);

/* Says whether shunt_fill_table() would accept these, without building anything. */
SHUNT_API int shunt_check_table(const struct shunt_node *nodes, size_t count,
				const struct shunt_options *options, struct shunt_error *error);

/* Writes the owner of each slot, as an index into nodes. Returns 0, or -1 and fills error. */
SHUNT_API int shunt_fill_table(const struct shunt_node *nodes, size_t count,
			       const struct shunt_options *options, uint32_t *slots,
			       struct shunt_error *error);

#ifdef __cplusplus
}
#endif

#endif
