/* The status document of docs/api.md. The metrics are made from it. */
#pragma once

#include <jansson.h>

#include "api/api.h"
#include "api/samples.h"

/* The document without its services. */
json_t *status_of_node(const struct api_parts *parts);
/* One of its services, with the counters as of the last counters_refresh(). */
json_t *status_of_service(const struct api_parts *parts, const struct service *service);

/* For streams: the address alone if the packet showed no port. */
json_t *status_of_endpoint(const struct endpoint *endpoint);
const struct service *status_find_service(const struct api_parts *parts, const char *name,
					  struct error *err);
/* Its context is the parts. */
sampled_backend_lookup status_of_sampled_backend;
