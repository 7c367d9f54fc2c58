#include "api/http_port.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

static int set_option(int fd, int option, int value)
{
	return setsockopt(fd, SOL_SOCKET, option, &value, sizeof(value));
}

/* Whether a listener on `wide` also takes the connections to `narrow`. [::] takes IPv4 too. */
static bool covers(const struct endpoint *wide, const struct endpoint *narrow)
{
	const struct address any = { .family = wide->address.family };

	return wide->port == narrow->port && !address_compare(&wide->address, &any) &&
	       (any.family == AF_INET6 || narrow->address.family == AF_INET);
}

/* After a heading, the kernel lists the listeners first: "0: ADDRESS:PORT ADDRESS:PORT STATE". */
static unsigned int count_listeners(const char *path, uint16_t port)
{
	FILE *sockets = fopen(path, "re");
	char line[256], local_port[5], state[3];
	unsigned int count = 0;

	if (!sockets)
		return 0;
	while (fgets(line, sizeof(line), sockets)) {
		if (sscanf(line, "%*[^:]:%*[^:]:%4s %*s %2s", local_port, state) != 2)
			continue;
		if (strtoul(state, NULL, 16) != TCP_LISTEN)
			break;
		count += strtoul(local_port, NULL, 16) == port;
	}
	fclose(sockets);
	return count;
}

/*
 * With SO_REUSEPORT, bind() also overlooks other programs' listeners that have the option. Those
 * can only be on addresses that `wanted` covers and `held` does not.
 */
static bool only_holder_is_in_the_way(const struct endpoint *wanted, const struct endpoint *held)
{
	unsigned int listeners;

	if (covers(held, wanted))
		return true;
	if (!covers(wanted, held))
		return false;
	listeners = count_listeners("/proc/self/net/tcp", wanted->port);
	if (wanted->address.family == AF_INET6)
		listeners += count_listeners("/proc/self/net/tcp6", wanted->port);
	return listeners <= 1;
}

int http_port_reserve(const struct endpoint *wanted, const struct endpoint *held, int holder)
{
	struct sockaddr_storage address;
	socklen_t size = endpoint_to_sockaddr(wanted, &address);
	int fd, error = 0;

	if (!only_holder_is_in_the_way(wanted, held)) {
		errno = EADDRINUSE;
		return -1;
	}
	fd = socket(address.ss_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	if (fd < 0)
		return -1;
	/* Two sockets may share a port if both have SO_REUSEPORT at the time of bind(). */
	if (set_option(holder, SO_REUSEPORT, 1) || set_option(fd, SO_REUSEPORT, 1) ||
	    set_option(fd, SO_REUSEADDR, 1) || bind(fd, (struct sockaddr *)&address, size))
		error = errno;
	set_option(holder, SO_REUSEPORT, 0);
	if (error) {
		close(fd);
		errno = error;
		return -1;
	}
	/* With either option left on, another program could bind the address before we listen. */
	set_option(fd, SO_REUSEPORT, 0);
	set_option(fd, SO_REUSEADDR, 0);
	return fd;
}

int http_port_listen(int fd, int backlog)
{
	/* The holder's connections may still have the port, in TIME_WAIT for example. */
	return set_option(fd, SO_REUSEADDR, 1) ? -1 : listen(fd, backlog);
}
