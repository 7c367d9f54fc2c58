#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "dataplane/attach.h"
#include "dataplane/internal.h"
#include "shunt.skel.h"

/* Whether a daemon has ever filled the program's maps. */
static bool holds_state(const struct program *program)
{
	struct shared *shared =
		mmap(NULL, sizeof(*shared), PROT_READ, MAP_SHARED, program_map(program, ".bss"), 0);
	bool filled = shared != MAP_FAILED && shared->indexes[shared->active_index & 1].multiplier;

	if (shared != MAP_FAILED)
		munmap(shared, sizeof(*shared));
	return filled;
}

/* `ip link set` gives each interface its own maps. Those with something in them win. */
static int find_running(const int *ifindexes, size_t count, struct program *best, struct error *err)
{
	for (size_t i = 0; i < count; i++) {
		uint32_t id = attachment_of(ifindexes[i]).program_id;
		struct program program;

		if (!id || id == best->id)
			continue;
		if (program_open(id, &program, err))
			return -1;
		if (program.kind == PROGRAM_SHUNT &&
		    (!best->id || (!holds_state(best) && holds_state(&program)))) {
			program_close(best);
			*best = program;
		} else {
			program_close(&program);
		}
	}
	return 0;
}

static int reuse_maps(struct bpf_object *object, const struct program *running, struct error *err)
{
	struct bpf_map *map;

	bpf_object__for_each_map(map, object) {
		const char *name = bpf_map__name(map);
		int fd = program_map(running, name);

		/* Read-only data belongs to one build. A map that is new starts empty. */
		if (strstr(name, ".rodata") || fd < 0)
			continue;
		if (bpf_map__reuse_fd(map, fd))
			return fail_bpf(err, "take over the running maps", errno);
	}
	return 0;
}

void *map_data(const struct dataplane *dataplane, const char *name, size_t size)
{
	void *data = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED,
			  bpf_object__find_map_fd_by_name(dataplane->object, name), 0);

	return data == MAP_FAILED ? NULL : data;
}

static int load(struct dataplane *dataplane, const struct program *running, struct error *err)
{
	LIBBPF_OPTS(bpf_object_open_opts, options, .object_name = "shunt");
	size_t size;
	const void *bytes = shunt_bpf__elf_bytes(&size);

	libbpf_log_reset();
	dataplane->object = bpf_object__open_mem(bytes, size, &options);
	if (!dataplane->object)
		return fail_bpf(err, "read the XDP program", errno);

	struct bpf_program *program = bpf_object__find_program_by_name(dataplane->object, "shunt");
	struct bpf_program *probe =
		bpf_object__find_program_by_name(dataplane->object, "shunt_probe");

	/* The section must be plain `xdp` for `ip link set`, so jumbo frames are asked for here. */
	bpf_program__set_flags(program, BPF_F_XDP_HAS_FRAGS);
	if (running->id && reuse_maps(dataplane->object, running, err))
		return -1;
	if (bpf_object__load(dataplane->object)) {
		if (errno == EPERM)
			return fail_bpf(err, "load the XDP program", errno);
		return failf(err, "cannot load the XDP program: %s (%s); %s", strerror(errno),
			     libbpf_log(),
			     running->id ? "the one that is attached keeps forwarding"
					 : "Shunt needs Linux 6.1 or later");
	}
	dataplane->program = dup(bpf_program__fd(program));
	dataplane->probe = bpf_program__fd(probe);
	dataplane->tables = bpf_object__find_map_fd_by_name(dataplane->object, "tables");
	dataplane->variable_tables =
		bpf_object__find_map_fd_by_name(dataplane->object, VARIABLE_TABLES_NAME);
	dataplane->flows = bpf_object__find_map_fd_by_name(dataplane->object, "flows");
	dataplane->counters = bpf_object__find_map_fd_by_name(dataplane->object, "counters");
	dataplane->cpus = bpf_object__find_map_fd_by_name(dataplane->object, "cpus");
	dataplane->traces = bpf_object__find_map_fd_by_name(dataplane->object, "traces");
	dataplane->heirs = bpf_object__find_map_fd_by_name(dataplane->object, "heirs");
	dataplane->shared = map_data(dataplane, ".bss", sizeof(*dataplane->shared));
	if (dataplane->shared)
		dataplane->notes = map_data(dataplane, "notes", sizeof(*dataplane->notes));
	return dataplane->notes ? 0 : fail_bpf(err, "map the program's data", errno);
}

/* The tag is a hash of the instructions. A running program that equals ours is left in place. */
static int choose_program(struct dataplane *dataplane, const struct program *running,
			  struct error *err)
{
	struct bpf_prog_info info = {};
	uint32_t size = sizeof(info);

	if (bpf_obj_get_info_by_fd(dataplane->program, &info, &size))
		return fail_bpf(err, "look at the XDP program", errno);
	dataplane->program_id = info.id;
	if (running->id && !memcmp(running->tag, info.tag, sizeof(info.tag))) {
		dup2(running->fd, dataplane->program);
		dataplane->program_id = running->id;
		bpf_program__unload(bpf_object__find_program_by_name(dataplane->object, "shunt"));
	}
	return 0;
}

struct dataplane *dataplane_open(const int *ifindexes, size_t count, struct error *err)
{
	struct dataplane *dataplane = xcalloc(1, sizeof(*dataplane));
	struct program running = {};
	struct array blank;

	dataplane->cpu_count = libbpf_num_possible_cpus();
	dataplane->counter_cache = counter_cache_new(MAX(dataplane->cpu_count, 0));
	if (find_running(ifindexes, count, &running, err) || load(dataplane, &running, err) ||
	    choose_program(dataplane, &running, err) || flow_table_open(dataplane, err) ||
	    array_create("shunt_blank", sizeof(union page), STANDARD_PAGES, true, &blank, err)) {
		dataplane_close(dataplane);
		dataplane = NULL;
	} else {
		array_unmap(&blank);
		dataplane->blank_table = blank.fd;
		dataplane->shared->trace_flags = 0;
		dataplane->shared->sampling = 0;
	}
	program_close(&running);
	return dataplane;
}

void dataplane_close(struct dataplane *dataplane)
{
	if (!dataplane)
		return;
	if (dataplane->shared)
		munmap(dataplane->shared, sizeof(*dataplane->shared));
	if (dataplane->notes)
		munmap(dataplane->notes, sizeof(*dataplane->notes));
	if (dataplane->probe_socket > 0)
		close(dataplane->probe_socket);
	if (dataplane->program > 0)
		close(dataplane->program);
	if (dataplane->blank_table > 0)
		close(dataplane->blank_table);
	flow_table_close(&dataplane->flow_table);
	free(dataplane->counter_cache);
	bpf_object__close(dataplane->object);
	free(dataplane);
}

uint32_t dataplane_program_id(const struct dataplane *dataplane)
{
	return dataplane->program_id;
}

void dataplane_find(const struct dataplane *dataplane, struct found *found)
{
	*found = (struct found){ .tables = xcalloc(MAX_SERVICE_IDS, sizeof(*found->tables)) };
	index_find_services(dataplane->shared, found);
	backends_find(dataplane, found);
	for (uint32_t id = 1; id < MAX_SERVICE_IDS; id++)
		if (dataplane->shared->table_ids[id])
			found->tables[found->table_count++] = id;
}

/* The kernel waits for running programs after any update of a map of maps. No pool has id 0. */
void wait_for_packets(struct dataplane *dataplane)
{
	uint32_t zero = 0;

	bpf_map_update_elem(dataplane->tables, &zero, &dataplane->blank_table, BPF_ANY);
	dataplane->idle_index_is_free = true;
}
