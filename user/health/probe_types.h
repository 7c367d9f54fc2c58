/* The table of probe types. */
#pragma once

#include "health/probe.h"

extern const struct probe_type tcp_probe_type, udp_probe_type, http_probe_type, https_probe_type;

/* By enum health_type. The entry for HEALTH_NONE is NULL. */
extern const struct probe_type *const probe_types[];
extern const size_t probe_type_count;
