/* What the lab's programs share. They end at the first fault of their own. */
#pragma once

#include <err.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/socket.h>

#define MUST(condition)                           \
	do {                                      \
		if (!(condition))                 \
			err(1, "%s", #condition); \
	} while (0)

static inline void set_option(int fd, int level, int name, int value)
{
	MUST(!setsockopt(fd, level, name, &value, sizeof(value)));
}

/* The default buffer holds some 200 datagrams, too few while a busy machine runs something else. */
static inline void enlarge_receive_buffer(int fd)
{
	set_option(fd, SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20);
}

static inline void prepare_for_many_sockets(void)
{
	struct rlimit limit;

	MUST(!getrlimit(RLIMIT_NOFILE, &limit));
	limit.rlim_cur = limit.rlim_max;
	MUST(!setrlimit(RLIMIT_NOFILE, &limit));
	signal(SIGPIPE, SIG_IGN);
}
