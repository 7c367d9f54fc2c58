/* The interfaces that this daemon manages. */
#pragma once

#include "daemon/daemon.h"

/* Adds the config's interfaces, having made sure that each is there and free for us. */
int interfaces_claim(struct daemon *daemon, const struct config *config, struct error *err);
int interfaces_attach(struct daemon *daemon, const struct config *config, struct error *err);
/* Lets go of those that the config does not name. With none, undoes what this daemon attached. */
void interfaces_keep(struct daemon *daemon, const struct config *config);
int interfaces_detach(struct daemon *daemon, struct error *err);
/* Attaches again to interfaces that were deleted and made anew. */
void interfaces_follow(struct daemon *daemon);
/* Whether packets can arrive, and all that do meet our program. */
bool interfaces_serve(const struct daemon *daemon);
/* Whether every packet arrives on this device, so that XDP_TX sends out of it. */
bool interfaces_is_only(const struct daemon *daemon, int ifindex);
