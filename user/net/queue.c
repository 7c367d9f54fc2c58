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
	struct work_item *item;

	for (unsigned int done = 0; (item = TAILQ_FIRST(&queue->items)); done++) {
		if (item->due > now || done == queue->pace.batch) {
			wake_in(queue, MAX(item->due, now + queue->pace.pause_ms) - now);
			return;
		}
		work_cancel(item);
		queue->run(queue->context, item->subject);
	}
}

void queue_init(struct queue *queue, struct event_base *base, struct pace pace,
		void (*run)(void *context, void *subject), void *context)
{
	*queue = (struct queue){ .pace = pace, .run = run, .context = context };
	TAILQ_INIT(&queue->items);
	queue->timer = must(evtimer_new(base, run_batch, queue));
}

void queue_free(struct queue *queue)
{
	event_free(queue->timer);
}

void queue_add(struct queue *queue, struct work_item *item)
{
	if (item->queue == queue)
		return;
	work_cancel(item);
	if (TAILQ_EMPTY(&queue->items))
		wake_in(queue, queue->pace.delay_ms);
	item->queue = queue;
	item->due = now_ms() + queue->pace.delay_ms;
	TAILQ_INSERT_TAIL(&queue->items, item, entry);
}

void work_cancel(struct work_item *item)
{
	if (item->queue)
		TAILQ_REMOVE(&item->queue->items, item, entry);
	item->queue = NULL;
}
