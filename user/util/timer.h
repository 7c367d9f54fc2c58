#pragma once

#include <event2/event.h>

/* Sets a timer anew. With 0 it fires in the next turn of the loop, after waiting input is read. */
static inline void timer_set(struct event *timer, uint64_t milliseconds)
{
	evtimer_add(timer, (&(struct timeval){ milliseconds / 1000, milliseconds % 1000 * 1000 }));
}
