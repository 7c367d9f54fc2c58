#pragma once

#include <jansson.h>

#include "daemon/service.h"

/* The status document of docs/api.md, with all services or with the one given. */
json_t *status_of(struct daemon *daemon, const struct live_service *only);
