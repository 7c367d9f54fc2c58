#include "health/probe_types.h"

const struct probe_type *const probe_types[] = {
	[HEALTH_TCP] = &tcp_probe_type,
	[HEALTH_HTTP] = &http_probe_type,
	[HEALTH_HTTPS] = &https_probe_type,
	[HEALTH_UDP] = &udp_probe_type,
};

const size_t probe_type_count = ARRAY_SIZE(probe_types);
