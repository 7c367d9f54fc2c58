/* Making the kernel match a setup. */
#pragma once

#include "cli/host/record.h"

/*
 * Takes the host from the record to the setup, and mends whatever has drifted on the way. Appends
 * a sentence for each thing done to `changes`. After a failure all is as it was.
 */
int change_host(const struct machine *machine, const struct record *before,
		const struct setup *setup, json_t *changes, struct error *err);
