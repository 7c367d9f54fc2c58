/* Takes over what an earlier daemon left in the kernel. */
#pragma once

#include "daemon/daemon.h"

/* Makes a live service, with no config yet, of each that the index has. */
int adopt_services(struct daemon *daemon, struct error *err);

/*
 * For when the state file is damaged: the config file, with the services and backends that the
 * kernel has in place of its own.
 */
struct config *adopt_config(const struct daemon *daemon, const struct config *file,
			    struct error *err);
