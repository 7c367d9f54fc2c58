/* For when the state file is damaged. */
#pragma once

#include "config/types.h"
#include "model/rules.h"

/* The config file, with the services and backends that the kernel has in place of its own. */
struct config *recover_config(const struct found *found, const struct config *file,
			      struct error *err);
