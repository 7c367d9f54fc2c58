#include "reconcile/worker.h"

#include <pthread.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "util/base.h"
#include "util/must.h"

struct worker {
	void (*work)(void *context);
	void (*done)(void *context);
	void *context;
	struct event *finished; /* on an eventfd */
	int fd;
	pthread_t thread;
	bool busy, has_thread;
};

static void *run(void *context)
{
	struct worker *worker = context;

	worker->work(worker->context);
	eventfd_write(worker->fd, 1);
	return NULL;
}

void worker_wait(struct worker *worker)
{
	eventfd_t count;

	if (worker->has_thread)
		pthread_join(worker->thread, NULL);
	if (worker->busy)
		eventfd_read(worker->fd, &count);
	worker->has_thread = worker->busy = false;
}

static void on_finished(evutil_socket_t fd, short events, void *context)
{
	struct worker *worker = context;

	(void)fd, (void)events;
	worker_wait(worker);
	worker->done(worker->context);
}

struct worker *worker_new(struct event_base *base, void (*done)(void *context), void *context)
{
	struct worker *worker = xcalloc(1, sizeof(*worker));

	*worker =
		(struct worker){ .done = done, .context = context, .fd = eventfd(0, EFD_CLOEXEC) };
	worker->finished =
		must(event_new(base, worker->fd, EV_READ | EV_PERSIST, on_finished, worker));
	event_add(worker->finished, NULL);
	return worker;
}

void worker_free(struct worker *worker)
{
	worker_wait(worker);
	event_free(worker->finished);
	close(worker->fd);
	free(worker);
}

/* If no thread is to be had, the loop does the work itself. */
void worker_start(struct worker *worker, void (*work)(void *context))
{
	worker->work = work;
	worker->busy = true;
	worker->has_thread = !pthread_create(&worker->thread, NULL, run, worker);
	if (!worker->has_thread)
		run(worker);
}

bool worker_is_busy(const struct worker *worker)
{
	return worker->busy;
}
