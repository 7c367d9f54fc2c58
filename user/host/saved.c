#include "host/saved.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "host/program.h"
#include "host/tc.h"
#include "net/loopback.h"

/* Not in /run/shunt, which systemd removes when a balancer on this host stops. */
#define DIRECTORY "/run/shunt-host"

struct short_text {
	char s[80];
};

static struct short_text file_path(const char *suffix)
{
	struct stat namespace = { 0 };
	struct short_text path;

	stat("/proc/self/ns/net", &namespace);
	snprintf(path.s, sizeof(path.s), DIRECTORY "/%ju.%s", (uintmax_t) namespace.st_ino, suffix);
	return path;
}

/* A later namespace can get the same inode, but not the same cookie within one boot. */
static struct short_text namespace_identity(void)
{
	int boot_fd = open("/proc/sys/kernel/random/boot_id", O_RDONLY | O_CLOEXEC);
	int socket_fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	char boot[37] = "";
	uint64_t cookie = 0;
	socklen_t size = sizeof(cookie);
	struct short_text identity;

	if (read(boot_fd, boot, sizeof(boot) - 1) < 0)
		boot[0] = '\0';
	getsockopt(socket_fd, SOL_SOCKET, SO_NETNS_COOKIE, &cookie, &size);
	close(boot_fd);
	close(socket_fd);
	snprintf(identity.s, sizeof(identity.s), "%s/%ju", boot, (uintmax_t)cookie);
	return identity;
}

int saved_setup_lock(struct error *err)
{
	int fd = -1;

	umask(022);
	if (!mkdir(DIRECTORY, 0755) || errno == EEXIST)
		fd = open(DIRECTORY "/lock", O_RDWR | O_CREAT | O_CLOEXEC, 0600);
	if (fd < 0 || flock(fd, LOCK_EX))
		return failf(err, "cannot lock " DIRECTORY ": %s; it must be writable",
			     strerror(errno));
	return 0;
}

/* Returns 1, or 0 if the file was left by an earlier namespace, or -1 if it is damaged. */
static int parse_file(json_t *file, struct saved_setup *saved, struct messages *warnings,
		      struct error *err)
{
	json_t *vips, *settings, *qdiscs;
	const char *identity;
	json_error_t problem;

	if (json_unpack_ex(file, &problem, 0, "{sssososo}", "namespace", &identity, "vips", &vips,
			   "settings", &settings, "qdiscs", &qdiscs))
		return failf(err, "%s", problem.text);
	if (strcmp(identity, namespace_identity().s) != 0)
		return 0;
	json_object_update(saved->sysctls, settings);
	json_object_update(saved->qdiscs, qdiscs);
	return setup_from_json(vips, &saved->setup, warnings, err) ?: 1;
}

static void read_from_kernel(const struct inventory *inventory, struct setup *setup)
{
	for_each_link_address(own, inventory)
		if (loopback_is_our_vip(own))
			setup_add(setup, &(struct setup_rule){ own->address, .kind = SETUP_VIP });
	for_each_link(link, inventory) {
		uint32_t id = tc_program_id(link->ifindex);
		struct backend_program program = { 0 };
		struct error ignored;

		if (id && !backend_program_open(id, &program, &ignored))
			backend_program_read_rules(&program, link->name, setup);
		backend_program_close(&program);
	}
}

void saved_setup_read(const struct inventory *inventory, struct saved_setup *saved,
		      struct messages *warnings)
{
	struct short_text path = file_path("json");
	json_error_t problem;
	json_t *file = json_load_file(path.s, 0, &problem);
	struct error err;
	int parsed = 0;

	*saved = (struct saved_setup){ .sysctls = json_object(), .qdiscs = json_object() };
	if (file)
		parsed = parse_file(file, saved, warnings, &err);
	else if (json_error_code(&problem) != json_error_cannot_open_file)
		parsed = failf(&err, "%s", problem.text);
	json_decref(file);
	if (parsed < 0)
		messages_add(warnings, "%s is damaged (%s); going by what is in the kernel", path.s,
			     err.text);
	if (parsed <= 0)
		read_from_kernel(inventory, &saved->setup);
}

int saved_setup_write(const struct saved_setup *saved, struct error *err)
{
	struct short_text path = file_path("json"), draft = file_path("new");
	json_t *file = json_pack("{sssosOsO}", "namespace", namespace_identity().s, "vips",
				 setup_to_json(&saved->setup), "settings", saved->sysctls, "qdiscs",
				 saved->qdiscs);
	bool failed;

	if (saved->setup.count || json_object_size(saved->sysctls) ||
	    json_object_size(saved->qdiscs))
		failed = json_dump_file(file, draft.s, JSON_INDENT(1)) || rename(draft.s, path.s);
	else
		failed = unlink(path.s) && errno != ENOENT;
	if (failed)
		failf(err, "cannot write %s: %s", path.s, strerror(errno));
	unlink(draft.s);
	json_decref(file);
	return failed ? -1 : 0;
}

void saved_setup_free(struct saved_setup *saved)
{
	setup_free(&saved->setup);
	json_decref(saved->sysctls);
	json_decref(saved->qdiscs);
}
