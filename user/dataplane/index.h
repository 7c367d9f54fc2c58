/* The index, by which a packet finds its service's pool. */
#pragma once

#include "dataplane/dataplane.h"

/* Replaces the index in one step, unless it is the same. `seed` is the config's hash-seed. */
void index_publish(struct dataplane *dataplane, const struct service_rule *services, size_t count,
		   const char *seed);
/* Returns once no packet can still be following the index before the last. */
void index_wait(struct dataplane *dataplane);

/* The pool and slot that the program would find. Returns 0 if it would find none. */
uint32_t index_locate(const struct dataplane *dataplane, const struct endpoint *client,
		      const struct endpoint *vip, uint8_t protocol, uint32_t *slot);
/* The numbers that a hash-seed stands for. Digests are made of them. */
void index_seed_words(const char *text, uint64_t words[2]);
