/* This host as a backend: what `shunt host` reads and does. Nothing in host/ prints. */
#pragma once

#include "host/saved.h"

/* Starts as { 0 }. The inventory and the saved setup are as they were when it was opened. */
struct host {
	struct inventory inventory;
	struct saved_setup saved;
	struct messages warnings; /* any call may add some, also one that fails */
};

enum host_access {
	HOST_READ,
	HOST_WRITE, /* needs CAP_NET_ADMIN, and makes other writers wait until this process ends */
};

int host_open(struct host *host, enum host_access access, struct error *err);
/* Also after a failure to open. */
void host_close(struct host *host);

/*
 * An opened host takes one of these calls. Each adds a sentence to `done` for every step that it
 * took, and after a failure leaves the host as it was.
 */

/* Adds the rules to those of earlier runs; with `replace`, their VIPs' earlier rules go. */
int host_up(struct host *host, const struct setup *asked, bool replace, struct messages *done,
	    struct error *err);
/* Removes the VIPs with all their rules; every VIP, if `vips` is empty. */
int host_down(struct host *host, const struct setup *vips, struct messages *done,
	      struct error *err);
