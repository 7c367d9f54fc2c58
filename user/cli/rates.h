/* Computes rates from two successive readings of the status. */
#pragma once

#include <jansson.h>
#include <stdint.h>

#include "cli/cli.h"
#include "util/error.h"

/* Starts as { 0 }. */
struct sample {
	json_t *status;
	uint64_t taken_ms;
	int os_error, daemon; /* as in struct request */
};

/*
 * Replaces the sample with a new one, unless that fails. The status, each service and each backend
 * gain `packets_per_second` and `bits_per_second`, and the status `drops_per_second` by reason.
 * They are 0 for what the last sample lacked.
 */
int take_sample(const struct cli *cli, const char *service, struct sample *sample,
		struct error *err);
