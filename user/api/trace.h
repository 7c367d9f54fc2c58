/* GET /v1/trace. */
#pragma once

#include "api/routes.h"

void trace_start(struct call *call);
/* Ends the trace that runs, if any. */
void trace_stop(struct api *api);
