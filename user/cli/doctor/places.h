/* Network namespaces: the daemon may be in another than the user, and a veth's peer in a third. */
#pragma once

#include <sys/types.h>

#include "net/netlink.h"

struct place {
	int fd;
	char prefix[320]; /* put before a command, it makes the user's shell run it there */
};

/* These return -1 if the namespace cannot be found or opened. */
int place_of_process(pid_t pid, struct place *place);
/* The id is as the socket's namespace knows it. */
int place_of_nsid(struct netlink *netlink, int nsid, struct place *place);

/* Needs CAP_SYS_ADMIN, unless we are there already. */
int place_enter(const struct place *place);
