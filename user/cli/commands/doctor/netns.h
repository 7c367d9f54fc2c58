/* Network namespaces: the daemon may be in another than the user, and a veth's peer in a third. */
#pragma once

#include <sys/types.h>

struct netns {
	int fd;
	char command_prefix[320]; /* makes the user's shell run a command there; may be "" */
};

/* These return -1 if the namespace cannot be found or opened. */
int netns_of_process(pid_t pid, struct netns *netns);
/* The id is the one by which the current namespace knows it. */
int netns_of_nsid(int nsid, struct netns *netns);

/* Needs CAP_SYS_ADMIN, unless we are there already. */
int netns_enter(const struct netns *netns);
