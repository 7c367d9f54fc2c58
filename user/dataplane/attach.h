/* Puts the program on interfaces, and takes it off. */
#pragma once

#include "dataplane/dataplane.h"

struct attachment {
	uint32_t program_id; /* 0: none */
	bool generic;
};

struct attachment attachment_of(int ifindex);

/* Returns a descriptor that keeps other daemons off the interface until it is closed, or -1. */
int attach_claim(int ifindex, const char *name, struct error *err);
/* Fails if the interface has a program that we may not replace. */
int attach_check(int ifindex, const char *name, struct error *err);
/* Native if the driver can, else generic. An earlier Shunt program is replaced in one step. */
int attach(const struct dataplane *dataplane, int ifindex, const char *name, struct error *err);
/* Does nothing unless the program on the interface is ours. */
int detach(const struct dataplane *dataplane, int ifindex, const char *name, struct error *err);
