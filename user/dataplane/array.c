#include <bpf/bpf.h>
#include <errno.h>
#include <sys/mman.h>
#include <unistd.h>

#include "dataplane/internal.h"

static int map_memory(struct array *array, uint32_t element_size, struct error *err)
{
	array->size = (size_t)element_size * array->count;
	array->memory = mmap(NULL, array->size, PROT_READ | PROT_WRITE, MAP_SHARED, array->fd, 0);
	if (array->memory != MAP_FAILED)
		return 0;
	fail_bpf(err, "map a table into memory", errno);
	array->memory = NULL;
	array_close(array);
	return -1;
}

int array_create(const char *name, uint32_t element_size, uint32_t count, bool standard,
		 struct array *array, struct error *err)
{
	LIBBPF_OPTS(bpf_map_create_opts, options,
		    .map_flags = BPF_F_MMAPABLE | (standard ? 0 : BPF_F_INNER_MAP));

	*array = (struct array){ .count = count };
	array->fd = bpf_map_create(BPF_MAP_TYPE_ARRAY, name, sizeof(uint32_t), element_size, count,
				   &options);
	if (array->fd < 0)
		return fail_bpf(err, "create a table", errno);
	return map_memory(array, element_size, err);
}

int array_adopt(int fd, struct array *array, struct error *err)
{
	struct bpf_map_info info = {};
	uint32_t size = sizeof(info);

	*array = (struct array){ .fd = fd };
	if (fd < 0 || bpf_obj_get_info_by_fd(fd, &info, &size)) {
		fail_bpf(err, "open a table", errno);
		array_close(array);
		return -1;
	}
	array->count = info.max_entries;
	return map_memory(array, info.value_size, err);
}

int array_open(int outer, uint32_t key, struct array *array, struct error *err)
{
	uint32_t id;
	int fd = -1;

	*array = (struct array){ .fd = -1 };
	/* A table that is swapped out between the two calls is gone; its successor is not. */
	for (int tries = 0; fd < 0 && tries < 3; tries++) {
		if (bpf_map_lookup_elem(outer, &key, &id))
			return errno == ENOENT ? 0 : fail_bpf(err, "look a table up", errno);
		fd = bpf_map_get_fd_by_id(id);
	}
	return array_adopt(fd, array, err);
}

void array_page_in(const struct array *array, size_t offset)
{
	offset -= offset % sysconf(_SC_PAGESIZE);
	if (array->memory)
		madvise((char *)array->memory + offset, array->size - offset, MADV_POPULATE_WRITE);
}

void array_unmap(struct array *array)
{
	if (array->memory)
		munmap(array->memory, array->size);
	array->memory = NULL;
}

void array_close(struct array *array)
{
	array_unmap(array);
	if (array->fd > 0)
		close(array->fd);
	array->fd = -1;
}
