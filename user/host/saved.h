/*
 * A file with what the kernel cannot tell: what was asked for, and what was there before. Each
 * network namespace has one. Like the setup itself, it lasts until the next boot.
 */
#pragma once

#include "host/setup.h"
#include "net/inventory.h"

struct saved_setup {
	struct setup setup;
	json_t *sysctls; /* {name: earlier value}, for each sysctl that we wrote */
	json_t *qdiscs;	 /* {name: true}, for each link whose qdisc we made */
};

/* Takes a lock that makes other writers wait until this process ends. */
int saved_setup_lock(struct error *err);
/* If the file is missing or damaged, the setup is read from the kernel's VIPs and programs. */
void saved_setup_read(const struct inventory *inventory, struct saved_setup *saved,
		      struct messages *warnings);
/* Replaces the file atomically, or removes it if there is nothing to save. */
int saved_setup_write(const struct saved_setup *saved, struct error *err);
void saved_setup_free(struct saved_setup *saved);
