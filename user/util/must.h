#pragma once

#include <stdio.h>
#include <stdlib.h>

/* Returns a library's allocation, or ends the process if it is NULL, as xcalloc() does. */
static inline __attribute__((returns_nonnull)) void *must(void *memory)
{
	if (memory)
		return memory;
	fputs("out of memory\n", stderr);
	_Exit(1);
}
