/*
 * What the kernel cannot tell: what was asked for, and what was there before. There is one record
 * for each network namespace, and like what it describes it lasts until the next boot.
 */
#pragma once

#include "cli/host/machine.h"

struct record {
	struct setup setup;
	json_t *settings; /* the name of each setting that we changed: its earlier value */
	json_t *qdiscs;	  /* the name of each interface whose qdisc we made: true */
};

/* Keeps other changes waiting until this process ends. */
int record_lock(struct error *err);
/* Where there is none, or a damaged one, it is made up from the VIPs and programs in the kernel. */
void record_read(const struct machine *machine, struct record *record);
/* Atomic. An empty record is removed. */
int record_write(const struct record *record, struct error *err);
void record_free(struct record *record);
