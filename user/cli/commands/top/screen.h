#pragma once

#include "cli/rates.h"

struct top_session {
	const struct cli *cli;
	const char *service; /* NULL for all */
	uint32_t interval_ms;
	struct status_reading reading;
};

/*
 * Shows the readings full-screen until the user leaves. Returns -1 if the terminal cannot do that.
 */
int run_live_view(struct top_session *session);
