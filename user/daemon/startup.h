/* Where the config comes from: the file, the state directory or the kernel. */
#pragma once

#include "daemon/change.h"

/* Claims the interfaces, opens the data plane and fills in the first change. */
int startup(struct daemon *daemon, struct change *change, struct error *err);
/* Reads the config file into the change. */
int startup_read_file(const struct daemon *daemon, struct change *change, struct error *err);
