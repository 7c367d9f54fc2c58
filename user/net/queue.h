/*
 * Work that is done a batch at a time, with the event loop running in between. A timer for each
 * item would not do: libevent runs all timers that are due before it looks at a socket again.
 */
#pragma once

#include <event2/event.h>
#include <stdint.h>
#include <sys/queue.h>

struct pace {
	unsigned int delay_ms; /* before an item runs */
	unsigned int batch;    /* the most items in one turn of the loop */
	unsigned int pause_ms; /* after a full batch */
};

/* An item is in one queue at most, and leaves it before it runs. */
struct work_item {
	TAILQ_ENTRY(work_item) entry;
	struct queue *queue;
	uint64_t due;
	void *subject;
};

struct queue {
	TAILQ_HEAD(, work_item) items;
	struct event *timer;
	struct pace pace;
	void (*run)(void *context, void *subject);
	void *context;
};

void queue_init(struct queue *queue, struct event_base *base, struct pace pace,
		void (*run)(void *context, void *subject), void *context);
void queue_free(struct queue *queue);
/* An item that is in this queue already keeps its place, so repeated adds cannot delay it. */
void queue_add(struct queue *queue, struct work_item *item);
void work_cancel(struct work_item *item);
