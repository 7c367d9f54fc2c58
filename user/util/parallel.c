#include "util/parallel.h"

#include <pthread.h>
#include <sched.h>
#include <stdlib.h>

#include "util/base.h"

struct work_queue {
	size_t next, count;
	void (*work)(size_t index, void *context);
	void *context;
};

size_t parallel_cpus(void)
{
	cpu_set_t cpus;

	return sched_getaffinity(0, sizeof(cpus), &cpus) ? 1 : CPU_COUNT(&cpus);
}

static void *run_worker(void *context)
{
	struct work_queue *queue = context;
	size_t index;

	while ((index = __atomic_fetch_add(&queue->next, 1, __ATOMIC_RELAXED)) < queue->count)
		queue->work(index, queue->context);
	return NULL;
}

void parallel_for(size_t count, size_t threads, void (*work)(size_t index, void *context),
		  void *context)
{
	struct work_queue queue = { 0, count, work, context };
	pthread_t *workers = xcalloc(threads, sizeof(*workers));
	size_t started = 0;

	while (started + 1 < MIN(threads, count) &&
	       !pthread_create(&workers[started], NULL, run_worker, &queue))
		started++;
	run_worker(&queue);
	while (started)
		pthread_join(workers[--started], NULL);
	free(workers);
}
