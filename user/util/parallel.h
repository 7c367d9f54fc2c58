#pragma once

#include <stddef.h>

/* The CPUs that this process may run on. */
size_t parallel_cpus(void);

/*
 * Calls work(0) to work(count - 1), started in order, on up to `threads` threads including the
 * caller's. Returns when all have ended.
 */
void parallel_for(size_t count, size_t threads, void (*work)(size_t index, void *context),
		  void *context);
