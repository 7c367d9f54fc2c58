#include "net/queue.h"

#include "util/base.h"
#include "util/must.h"

static void wake_in(struct queue *queue, uint64_t ms)
{
	struct timeval delay = { .tv_sec = ms / 1000, .tv_usec = ms % 1000 * 1000 };

	evtimer_add(queue->timer, &delay);
}

static void run_batch(evutil_socket_t fd __attribute__((unused)),
		      short what __attribute__((unused)), void *context)
{
	struct queue *queue = context;
	uint64_t now = now_ms();
	struct job *job;

	for (unsigned int done = 0; (job = TAILQ_FIRST(&queue->jobs)); done++) {
		if (job->due > now || done == queue->pace.batch) {
			wake_in(queue, MAX(job->due, now + queue->pace.pause_ms) - now);
			return;
		}
		job_cancel(job);
		queue->run(queue->context, job->subject);
	}
}

void queue_init(struct queue *queue, struct event_base *base, struct pace pace,
		void (*run)(void *context, void *subject), void *context)
{
	*queue = (struct queue){ .pace = pace, .run = run, .context = context };
	TAILQ_INIT(&queue->jobs);
	queue->timer = must(evtimer_new(base, run_batch, queue));
}

void queue_free(struct queue *queue)
{
	event_free(queue->timer);
}

void queue_add(struct queue *queue, struct job *job)
{
	if (job->queue == queue)
		return;
	job_cancel(job);
	if (TAILQ_EMPTY(&queue->jobs))
		wake_in(queue, queue->pace.delay_ms);
	job->queue = queue;
	job->due = now_ms() + queue->pace.delay_ms;
	TAILQ_INSERT_TAIL(&queue->jobs, job, entry);
}

void job_cancel(struct job *job)
{
	if (job->queue)
		TAILQ_REMOVE(&job->queue->jobs, job, entry);
	job->queue = NULL;
}
