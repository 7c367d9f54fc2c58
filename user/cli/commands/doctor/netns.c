#include "cli/commands/doctor/netns.h"

#include <fcntl.h>
#include <glob.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/findings.h"
#include "net/query.h"

#define NAMED_NETNS_DIRECTORY "/run/netns/"
#define CURRENT_NETNS "/proc/self/ns/net"

static bool is_same_file(int fd, const char *path)
{
	struct stat a, b;

	return !fstat(fd, &a) && !stat(path, &b) && a.st_dev == b.st_dev && a.st_ino == b.st_ino;
}

/* The first call notes the user's own namespace, so it must come before any netns_enter(). */
static void set_command_prefix(struct netns *netns, const char *path)
{
	static int users_netns = -1;
	glob_t names = { 0 };

	if (users_netns < 0)
		users_netns = open(CURRENT_NETNS, O_RDONLY | O_CLOEXEC);
	netns->command_prefix[0] = 0;
	if (is_same_file(users_netns, path))
		return;
	snprintf(netns->command_prefix, sizeof(netns->command_prefix), "nsenter --net=%s ", path);
	glob(NAMED_NETNS_DIRECTORY "*", 0, NULL, &names);
	for (size_t i = 0; i < names.gl_pathc; i++)
		if (is_same_file(netns->fd, names.gl_pathv[i]))
			snprintf(netns->command_prefix, sizeof(netns->command_prefix),
				 "ip netns exec %.300s ",
				 shell_word(names.gl_pathv[i] + strlen(NAMED_NETNS_DIRECTORY)).s);
	globfree(&names);
}

int netns_of_process(pid_t pid, struct netns *netns)
{
	char path[64];

	snprintf(path, sizeof(path), "/proc/%d/ns/net", pid);
	netns->fd = open(path, O_RDONLY | O_CLOEXEC);
	if (netns->fd < 0)
		return -1;
	set_command_prefix(netns, path);
	return 0;
}

/* The kernel gives no way from an id to its namespace, so we ask for the id of each that we see. */
int netns_of_nsid(int nsid, struct netns *netns)
{
	glob_t paths = { 0 };

	netns->fd = -1;
	glob("{" NAMED_NETNS_DIRECTORY "*,/proc/[0-9]*/ns/net}", GLOB_BRACE, NULL, &paths);
	for (size_t i = 0; i < paths.gl_pathc && netns->fd < 0; i++) {
		int fd = open(paths.gl_pathv[i], O_RDONLY | O_CLOEXEC | O_NONBLOCK);

		if (fd >= 0 && net_nsid_of(fd) == nsid) {
			netns->fd = fd;
			set_command_prefix(netns, paths.gl_pathv[i]);
		} else if (fd >= 0) {
			close(fd);
		}
	}
	globfree(&paths);
	return netns->fd < 0 ? -1 : 0;
}

int netns_enter(const struct netns *netns)
{
	return is_same_file(netns->fd, CURRENT_NETNS) ? 0 : setns(netns->fd, CLONE_NEWNET);
}
