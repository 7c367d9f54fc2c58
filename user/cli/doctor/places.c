#include "cli/doctor/places.h"

#include <fcntl.h>
#include <glob.h>
#include <linux/net_namespace.h>
#include <sched.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/findings.h"

#define NAMED "/run/netns/"
#define OWN "/proc/self/ns/net"

static bool is_at(int fd, const char *path)
{
	struct stat a, b;

	return !fstat(fd, &a) && !stat(path, &b) && a.st_dev == b.st_dev && a.st_ino == b.st_ino;
}

/* The first call must come before any place_enter(), since it notes where the user is. */
static void describe(struct place *place, const char *path)
{
	static int home = -1;
	glob_t names = { 0 };

	if (home < 0)
		home = open(OWN, O_RDONLY | O_CLOEXEC);
	place->prefix[0] = 0;
	if (is_at(home, path))
		return;
	snprintf(place->prefix, sizeof(place->prefix), "nsenter --net=%s ", path);
	glob(NAMED "*", 0, NULL, &names);
	for (size_t i = 0; i < names.gl_pathc; i++)
		if (is_at(place->fd, names.gl_pathv[i]))
			snprintf(place->prefix, sizeof(place->prefix), "ip netns exec %.300s ",
				 shell_word(names.gl_pathv[i] + strlen(NAMED)).s);
	globfree(&names);
}

int place_of_process(pid_t pid, struct place *place)
{
	char path[64];

	snprintf(path, sizeof(path), "/proc/%d/ns/net", pid);
	place->fd = open(path, O_RDONLY | O_CLOEXEC);
	if (place->fd < 0)
		return -1;
	describe(place, path);
	return 0;
}

static void read_nsid(const struct nlmsghdr *message, void *context)
{
	const struct nlattr *attributes[NETNSA_MAX + 1];

	attributes_of(message, sizeof(struct rtgenmsg), attributes, NETNSA_MAX);
	*(int *)context = attribute_u32(attributes[NETNSA_NSID]);
}

static int nsid_of(struct netlink *netlink, int fd)
{
	union request request;
	int nsid = -1;

	request_start(&request, RTM_GETNSID, 0, sizeof(struct rtgenmsg));
	mnl_attr_put_u32(&request.header, NETNSA_FD, fd);
	netlink_ask(netlink, &request, read_nsid, &nsid);
	return nsid;
}

/* The kernel gives no way from an id to its namespace, so we ask for the id of each that we see. */
int place_of_nsid(struct netlink *netlink, int nsid, struct place *place)
{
	glob_t paths = { 0 };

	place->fd = -1;
	glob("{" NAMED "*,/proc/[0-9]*/ns/net}", GLOB_BRACE, NULL, &paths);
	for (size_t i = 0; i < paths.gl_pathc && place->fd < 0; i++) {
		int fd = open(paths.gl_pathv[i], O_RDONLY | O_CLOEXEC | O_NONBLOCK);

		if (fd >= 0 && nsid_of(netlink, fd) == nsid) {
			place->fd = fd;
			describe(place, paths.gl_pathv[i]);
		} else if (fd >= 0) {
			close(fd);
		}
	}
	globfree(&paths);
	return place->fd < 0 ? -1 : 0;
}

int place_enter(const struct place *place)
{
	return is_at(place->fd, OWN) ? 0 : setns(place->fd, CLONE_NEWNET);
}
