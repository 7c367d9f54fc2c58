#include "config/file.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "config/config.h"

/* Returns 0 or an errno. It reads to the end and ignores st_size, since this may be a pipe. */
static int read_all(int fd, size_t limit, char **bytes, size_t *size)
{
	size_t capacity = 0;
	ssize_t got;

	*size = 0;
	do {
		if (*size == capacity) {
			capacity = MIN(MAX(2 * capacity, 1 << 16), limit + 1);
			*bytes = xreallocarray(*bytes, capacity, 1);
		}
		got = TEMP_FAILURE_RETRY(read(fd, *bytes + *size, capacity - *size));
		if (got < 0)
			return errno;
		*size += got;
		if (*size > limit)
			return EFBIG;
	} while (got);
	(*bytes)[*size] = '\0';
	return 0;
}

char *file_read(const char *path, size_t limit, size_t *size, struct error *err)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC);
	char *bytes = NULL;
	int error = fd < 0 ? errno : read_all(fd, limit, &bytes, size);

	if (fd >= 0)
		close(fd);
	if (!error)
		return bytes;
	if (error == EFBIG)
		failf(err, "%s is too large: the limit is %zu MiB", path, limit >> 20);
	else
		failf(err, "cannot read %s: %s", path, strerror(error));
	free(bytes);
	errno = error;
	return NULL;
}

char *config_read_file(const char *path, size_t *size, struct error *err)
{
	return file_read(path, CONFIG_MAX_SIZE, size, err);
}

/* Makes it and its parents where they are missing, durably. Returns a descriptor, or -errno. */
static int open_directory(const char *path, mode_t mode)
{
	int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

	if (fd >= 0)
		return fd;
	if (errno != ENOENT)
		return -errno;

	char *copy = xstrdup(path);
	const char *parent_path = dirname(copy);
	int parent = strcmp(parent_path, path) ? open_directory(parent_path, 0755) : -ENOENT;

	free(copy);
	if (parent < 0)
		return parent;
	if ((!mkdir(path, mode) || errno == EEXIST) && !fsync(parent))
		fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (fd < 0)
		fd = -errno;
	close(parent);
	return fd;
}

static int write_synced(int directory, const char *name, const char *bytes, size_t size)
{
	int fd = openat(directory, name, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC,
			0600);
	int error = 0;

	if (fd < 0)
		return errno;
	while (size && !error) {
		ssize_t written = TEMP_FAILURE_RETRY(write(fd, bytes, size));

		if (written < 0) {
			error = errno;
		} else {
			bytes += written;
			size -= written;
		}
	}
	if (!error && fsync(fd))
		error = errno;
	if (close(fd) && !error)
		error = errno;
	return error;
}

/* The names are exchanged, so that the old file can be put back if the directory will not sync. */
static int swap_in(int directory, const char *temporary, const char *name)
{
	bool exchanged = !renameat2(directory, temporary, directory, name, RENAME_EXCHANGE);
	bool is_first = !exchanged && errno == ENOENT;

	if (!exchanged && renameat(directory, temporary, directory, name))
		return errno;
	if (!fsync(directory))
		return 0;

	int error = errno;

	if (exchanged)
		renameat(directory, temporary, directory, name);
	else if (is_first)
		unlinkat(directory, name, 0);
	return error;
}

int file_replace(const char *directory, const char *name, const char *bytes, size_t size,
		 struct error *err)
{
	int fd = open_directory(directory, 0700), error = -fd;

	if (fd >= 0) {
		/* The name is fixed, so that crashes leave at most one temporary file. */
		char *temporary = xasprintf("%s.new", name);

		unlinkat(fd, temporary, 0);
		error = write_synced(fd, temporary, bytes, size) ?: swap_in(fd, temporary, name);
		unlinkat(fd, temporary, 0);
		free(temporary);
		close(fd);
	}
	if (!error)
		return 0;
	return failf(err, "cannot write %s/%s: %s; %s", directory, name, strerror(error),
		     error == ENOSPC || error == EDQUOT
			     ? "free some space on that disk, and try again"
			     : "make sure that the directory can be written");
}
