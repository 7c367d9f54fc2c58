/*
 * Work that is done a batch at a time, with the event loop running in between. A timer for each
 * job would not do: libevent runs all that are due before it looks at a socket again.
 */
#pragma once

#include <event2/event.h>
#include <stdint.h>
#include <sys/queue.h>

struct pace {
	unsigned int delay_ms; /* before a job runs */
	unsigned int batch;
	unsigned int pause_ms; /* after a full batch */
};

/* A job is in one queue at most, and leaves it before it runs. */
struct job {
	TAILQ_ENTRY(job) entry;
	struct queue *queue;
	uint64_t due;
	void *subject;
};

struct queue {
	TAILQ_HEAD(, job) jobs;
	struct event *timer;
	struct pace pace;
	void (*run)(void *context, void *subject);
	void *context;
};

void queue_init(struct queue *queue, struct event_base *base, struct pace pace,
		void (*run)(void *context, void *subject), void *context);
void queue_free(struct queue *queue);
/* A job that is in this queue already keeps its place, so that a stream of events starves none. */
void queue_add(struct queue *queue, struct job *job);
void job_cancel(struct job *job);
