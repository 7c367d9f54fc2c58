#include "cli/host/record.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/host/program.h"
#include "cli/output.h"

/* Not in /run/shunt, which systemd removes when a balancer on this host stops. */
#define DIRECTORY "/run/shunt-host"

struct name {
	char s[80];
};

static struct name record_path(const char *suffix)
{
	struct stat namespace = { 0 };
	struct name path;

	stat("/proc/self/ns/net", &namespace);
	snprintf(path.s, sizeof(path.s), DIRECTORY "/%ju.%s", (uintmax_t) namespace.st_ino, suffix);
	return path;
}

/* A namespace's inode is given out again after it. Its cookie is not, until the next boot. */
static struct name namespace_identity(void)
{
	int boot_fd = open("/proc/sys/kernel/random/boot_id", O_RDONLY | O_CLOEXEC);
	int socket_fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	char boot[37] = "";
	uint64_t cookie = 0;
	socklen_t size = sizeof(cookie);
	struct name identity;

	if (read(boot_fd, boot, sizeof(boot) - 1) < 0)
		boot[0] = '\0';
	getsockopt(socket_fd, SOL_SOCKET, SO_NETNS_COOKIE, &cookie, &size);
	close(boot_fd);
	close(socket_fd);
	snprintf(identity.s, sizeof(identity.s), "%s/%ju", boot, (uintmax_t)cookie);
	return identity;
}

int record_lock(struct error *err)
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

/* 1 if it is this namespace's, 0 if it is an earlier one's. */
static int take_file(json_t *file, struct record *record, struct error *err)
{
	json_t *vips, *settings, *qdiscs;
	const char *identity;
	json_error_t problem;

	if (json_unpack_ex(file, &problem, 0, "{sssososo}", "namespace", &identity, "vips", &vips,
			   "settings", &settings, "qdiscs", &qdiscs))
		return failf(err, "%s", problem.text);
	if (strcmp(identity, namespace_identity().s) != 0)
		return 0;
	json_object_update(record->settings, settings);
	json_object_update(record->qdiscs, qdiscs);
	return setup_from_json(vips, &record->setup, err) ?: 1;
}

static void recall(const struct machine *machine, struct setup *setup)
{
	for (size_t i = 0; i < machine->address_count; i++)
		if (machine->addresses[i].ours)
			setup_add(setup, &(struct rule){ .vip = machine->addresses[i].address });
	for_each_interface(interface, machine) {
		uint32_t id = attached_program(interface->index);
		struct program program = { 0 };
		struct error ignored;

		if (id && !program_open(id, &program, &ignored))
			program_recall(&program, interface->name, setup);
		program_close(&program);
	}
}

void record_read(const struct machine *machine, struct record *record)
{
	struct name path = record_path("json");
	json_error_t problem;
	json_t *file = json_load_file(path.s, 0, &problem);
	struct error err;
	int taken = 0;

	*record = (struct record){ .settings = json_object(), .qdiscs = json_object() };
	if (file)
		taken = take_file(file, record, &err);
	else if (json_error_code(&problem) != json_error_cannot_open_file)
		taken = failf(&err, "%s", problem.text);
	json_decref(file);
	if (taken < 0)
		print_warning("%s is damaged (%s); going by what is in the kernel", path.s,
			      err.text);
	if (taken <= 0)
		recall(machine, &record->setup);
}

int record_write(const struct record *record, struct error *err)
{
	struct name path = record_path("json"), draft = record_path("new");
	json_t *file = json_pack("{sssosOsO}", "namespace", namespace_identity().s, "vips",
				 setup_to_json(&record->setup), "settings", record->settings,
				 "qdiscs", record->qdiscs);
	bool failed;

	if (record->setup.count || json_object_size(record->settings) ||
	    json_object_size(record->qdiscs))
		failed = json_dump_file(file, draft.s, JSON_INDENT(1)) || rename(draft.s, path.s);
	else
		failed = unlink(path.s) && errno != ENOENT;
	if (failed)
		failf(err, "cannot write %s: %s", path.s, strerror(errno));
	unlink(draft.s);
	json_decref(file);
	return failed ? -1 : 0;
}

void record_free(struct record *record)
{
	setup_free(&record->setup);
	json_decref(record->settings);
	json_decref(record->qdiscs);
}
