/*
 * libshunt: consistent hashing. docs/library.md is the guide.
 *
 * A node is known by its index in the array that the caller gave. A function that can fail returns
 * -1 or NULL and describes the cause in `error`, which may be NULL. The library has no global
 * state, and gives the same answers on every machine and in every release.
 */
#ifndef SHUNT_SHUNT_H
#define SHUNT_SHUNT_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define SHUNT_API __attribute__((visibility("default")))

#define SHUNT_DEFAULT_SIZE 65537U
#define SHUNT_DEFAULT_VNODES 150U
#define SHUNT_MAX_SIZE 5000011U
#define SHUNT_MAX_VNODES 100000U
#define SHUNT_MAX_NODES 1000000U
#define SHUNT_MAX_WEIGHT 65535U
#define SHUNT_KEYSLOTS 16384U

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

/* Zero in a field asks for its default, and a NULL pointer for every default. */
struct shunt_options {
	enum shunt_algorithm algorithm;
	uint32_t size;	 /* slots in a table: a prime, 65537 by default */
	uint32_t vnodes; /* ring: points for each unit of weight, 150 by default */
};

struct shunt_error {
	char message[256];
};

/* Returns NULL if there is no such algorithm. */
SHUNT_API const char *shunt_algorithm_name(enum shunt_algorithm algorithm);
/* Returns the algorithm, or -1 if there is none of that name. */
SHUNT_API int shunt_algorithm_from_name(const char *name);

/* Maps keys to nodes. It never changes once made, so threads may share it without a lock. */
struct shunt_hash;

/* Keeps no pointer into nodes. */
SHUNT_API struct shunt_hash *shunt_new(const struct shunt_node *nodes, size_t count,
				       const struct shunt_options *options,
				       struct shunt_error *error);
/*
 * The mapping that follows `old` when the nodes change; `old` stays as it is. For SHUNT_SLOTS it
 * moves the fewest slots that restore balance. For the rest it is shunt_new() with old's options.
 */
SHUNT_API struct shunt_hash *shunt_rebalance(const struct shunt_hash *old,
					     const struct shunt_node *nodes, size_t count,
					     struct shunt_error *error);
SHUNT_API void shunt_free(struct shunt_hash *hash);
/* The bytes that it holds. */
SHUNT_API size_t shunt_memory(const struct shunt_hash *hash);

/* The lookups allocate nothing. */
SHUNT_API uint32_t shunt_lookup(const struct shunt_hash *hash, const void *key, size_t size);
/* The algorithm's hash of a key: MD5's first word for ketama, the keyslot for slots, else XXH64. */
SHUNT_API uint64_t shunt_digest(const struct shunt_hash *hash, const void *key, size_t size);
SHUNT_API uint32_t shunt_lookup_digest(const struct shunt_hash *hash, uint64_t digest);
/* Writes `count` distinct nodes, best first. Fails if fewer than that have a weight. */
SHUNT_API int shunt_replicas(const struct shunt_hash *hash, uint64_t digest, uint32_t *nodes,
			     size_t count, struct shunt_error *error);

/* The key's Redis Cluster slot, {hash tags} included. */
SHUNT_API uint32_t shunt_keyslot(const void *key, size_t size);

/* Bounded loads: counts the live keys on each node. Threads may share it; it has its own lock. */
struct shunt_loads;

/* The factor is from 1 to 1000000, and counts to six decimals. `hash` must outlive the result. */
SHUNT_API struct shunt_loads *shunt_loads_new(const struct shunt_hash *hash, double factor,
					      struct shunt_error *error);
SHUNT_API void shunt_loads_free(struct shunt_loads *loads);
/*
 * Counts a key on the first of its choices that then holds no more than
 * ceil(factor x its weighted share of the live keys), and returns that node. There always is one.
 */
SHUNT_API uint32_t shunt_acquire(struct shunt_loads *loads, uint64_t digest);
/* Takes what shunt_acquire() returned. Returns -1 if that node holds no key. */
SHUNT_API int shunt_release(struct shunt_loads *loads, uint32_t node);
SHUNT_API uint64_t shunt_load(struct shunt_loads *loads, uint32_t node);

/*
 * Says whether these suit shunt_fill_table(), without building anything. It lets pass a list that
 * is empty or has no weight, which shunt_fill_table() refuses.
 */
SHUNT_API int shunt_check_table(const struct shunt_node *nodes, size_t count,
				const struct shunt_options *options, struct shunt_error *error);

/* Writes the owner of each of options->size slots, whichever the algorithm. */
SHUNT_API int shunt_fill_table(const struct shunt_node *nodes, size_t count,
			       const struct shunt_options *options, uint32_t *slots,
			       struct shunt_error *error);

#ifdef __cplusplus
}
#endif

#endif
