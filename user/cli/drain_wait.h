/* `backend drain --wait`: waits until a backend gets no more packets, and shows who sends them. */
#pragma once

#include <stdint.h>

#include "cli/cli.h"

struct drain_wait_options {
	const char *service, *backend; /* as the user typed them */
	uint32_t quiet_ms;
	uint32_t timeout_ms; /* 0: none */
	bool ignore_strays;
};

/* Returns the exit status. */
int drain_wait(const struct cli *cli, const struct drain_wait_options *options);
