#pragma once

#include <stdio.h>
#include <stdlib.h>

/* For what a library allocated. Like xcalloc(), it ends the process when memory has run out. */
static inline __attribute__((returns_nonnull)) void *must(void *memory)
{
	if (memory)
		return memory;
	fputs("out of memory\n", stderr);
	_Exit(1);
}
