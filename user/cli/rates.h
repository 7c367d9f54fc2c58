/* Computes rates from two successive readings of the status. */
#pragma once

#include <jansson.h>
#include <stdint.h>

#include "cli/cli.h"
#include "util/error.h"

/* Starts as { 0 }. */
struct status_reading {
	json_t *status;
	uint64_t taken_ms;
	int os_error, daemon; /* as in struct request */
};

/*
 * Replaces the reading with a new one, unless that fails. The status, each service and each backend
 * gain `packets_per_second` and `bits_per_second`, and the status `drops_per_second` by reason.
 * They are 0 for what the last reading lacked.
 */
int take_reading(const struct cli *cli, const char *service, struct status_reading *reading,
		 struct error *err);
