#include "util/heap.h"

#include <malloc.h>
#include <pthread.h>

#define LARGE_BLOCK (100 << 10) /* less than the owners of a table of the default size */
#define REUSED_BLOCK (4 << 20)	/* more than its slots */

static void set_large_block(int size)
{
#ifdef __GLIBC__
	mallopt(M_MMAP_THRESHOLD, size);
	mallopt(M_TRIM_THRESHOLD, 4 * size);
#else
	(void)size;
#endif
}

void heap_set_up(void)
{
#ifdef __GLIBC__
	/* Threads allocate little, and malloc_trim() leaves the top of any further arena. */
	mallopt(M_ARENA_MAX, 1);
#endif
	set_large_block(LARGE_BLOCK);
}

void heap_trim(void)
{
#ifdef __GLIBC__
	malloc_trim(0);
#endif
}

static void count_reusers(int change)
{
	static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
	static int reusers;

	pthread_mutex_lock(&lock);
	reusers += change;
	set_large_block(reusers ? REUSED_BLOCK : LARGE_BLOCK);
	pthread_mutex_unlock(&lock);
}

void heap_begin_reuse(void)
{
	count_reusers(1);
}

void heap_end_reuse(void)
{
	count_reusers(-1);
}
