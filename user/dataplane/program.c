/* Looks at a program that is in the kernel, and tells whether it is one of ours. */
#include <bpf/bpf.h>
#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "dataplane/internal.h"

static void recognise(struct program *program, int map, const struct bpf_map_info *info)
{
	struct layout value[64];
	uint32_t zero = 0;

	if (!strstr(info->name, ".rodata") || info->value_size < sizeof(value[0]) ||
	    info->value_size > sizeof(value) || info->type != BPF_MAP_TYPE_ARRAY ||
	    bpf_map_lookup_elem(map, &zero, value) || value[0].magic != LAYOUT_MAGIC)
		return;
	program->layout_version = value[0].version;
	program->kind = value[0].version == LAYOUT_VERSION ? PROGRAM_SHUNT : PROGRAM_OTHER_LAYOUT;
}

static int open_map(struct program *program, uint32_t id)
{
	struct bpf_map_info info = {};
	uint32_t size = sizeof(info);
	int fd = bpf_map_get_fd_by_id(id);

	if (fd < 0)
		return -1;
	program->maps[program->map_count++].fd = fd;
	if (bpf_obj_get_info_by_fd(fd, &info, &size))
		return -1;
	memcpy(program->maps[program->map_count - 1].name, info.name, sizeof(info.name));
	recognise(program, fd, &info);
	return 0;
}

int program_open(uint32_t id, struct program *program, struct error *err)
{
	uint32_t ids[MAX_PROGRAM_MAPS] = {};
	struct bpf_prog_info info = { .nr_map_ids = MAX_PROGRAM_MAPS, .map_ids = (uintptr_t)ids };
	uint32_t size = sizeof(info);

	*program = (struct program){ .id = id, .fd = bpf_prog_get_fd_by_id(id) };
	if (program->fd < 0 || bpf_obj_get_info_by_fd(program->fd, &info, &size))
		goto failed;
	memcpy(program->name, info.name, sizeof(program->name));
	memcpy(program->tag, info.tag, sizeof(program->tag));
	for (uint32_t i = 0; i < MIN(info.nr_map_ids, MAX_PROGRAM_MAPS); i++)
		if (open_map(program, ids[i]))
			goto failed;
	return 0;

failed:
	fail_bpf(err, "look at the XDP program that is attached", errno);
	program_close(program);
	return -1;
}

void program_close(struct program *program)
{
	while (program->map_count)
		close(program->maps[--program->map_count].fd);
	if (program->fd > 0)
		close(program->fd);
	program->fd = -1;
}

int program_map(const struct program *program, const char *name)
{
	/* Loaders put their own name for the object before a section's. */
	const char *section = strchr(name, '.');

	for (size_t i = 0; i < program->map_count; i++) {
		const char *own = program->maps[i].name, *dot = strrchr(own, '.');

		if (section ? dot && !strcmp(dot, section) : !strcmp(own, name))
			return program->maps[i].fd;
	}
	return -1;
}
