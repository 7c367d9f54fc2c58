/* Runs one function at a time on a thread of its own, and tells the event loop when it is done. */
#pragma once

#include <event2/event.h>
#include <stdbool.h>

struct worker;

/* `done` is called from the loop. */
struct worker *worker_new(struct event_base *base, void (*done)(void *context), void *context);
void worker_free(struct worker *worker);

void worker_start(struct worker *worker, void (*work)(void *context));
/* Waits for the work under way, if any, and does not call `done` for it. */
void worker_wait(struct worker *worker);
bool worker_is_busy(const struct worker *worker);
