/* Switches the program's trace on and off, and reads its events. */
#pragma once

#include "dataplane/dataplane.h"

struct tracer;

struct tracer *tracer_start(const struct dataplane *dataplane, uint32_t flags,
			    const struct trace_filter *filter,
			    void (*report)(const struct trace_event *event, void *context),
			    void *context, struct error *err);
/* Readable when tracer_read() has something to report. */
int tracer_fd(const struct tracer *tracer);
void tracer_read(struct tracer *tracer);
void tracer_stop(struct tracer *tracer);
