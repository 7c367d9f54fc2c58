#include "util/parallel.h"

#include <pthread.h>
#include <sched.h>
#include <stdlib.h>

#include "util/base.h"

struct share {
	size_t next, count;
	void (*work)(size_t index, void *context);
	void *context;
};

size_t parallel_cpus(void)
{
	cpu_set_t cpus;

	return sched_getaffinity(0, sizeof(cpus), &cpus) ? 1 : CPU_COUNT(&cpus);
}

static void *take_work(void *context)
{
	struct share *share = context;
	size_t index;

	while ((index = __atomic_fetch_add(&share->next, 1, __ATOMIC_RELAXED)) < share->count)
		share->work(index, share->context);
	return NULL;
}

void parallel_for(size_t count, size_t threads, void (*work)(size_t index, void *context),
		  void *context)
{
	struct share share = { 0, count, work, context };
	pthread_t *helpers = xcalloc(threads, sizeof(*helpers));
	size_t started = 0;

	while (started + 1 < MIN(threads, count) &&
	       !pthread_create(&helpers[started], NULL, take_work, &share))
		started++;
	take_work(&share);
	while (started)
		pthread_join(helpers[--started], NULL);
	free(helpers);
}
