#pragma once

#include <jansson.h>

#include "api/samples.h"
#include "daemon/service.h"

/* The status document of docs/api.md, without its services. */
json_t *status_of_node(const struct daemon *daemon);
/* One of its services, with the counters as of the last counters_refresh(). */
json_t *status_of_service(struct daemon *daemon, const struct live_service *service);
sampled_backend_lookup status_of_sampled_backend;
