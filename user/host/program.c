#include "host/program.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "host/rules_map.h"
#include "shunt-backend.skel.h"
#include "util/base.h"

#define MAX_MAPS 16

_Static_assert(COUNTER_COUNT <= HOST_MAX_COUNTERS, "struct host_counters is too small");

bool backend_program_has_rules(const struct backend_program *program, const struct setup *setup,
			       const struct inventory *inventory)
{
	struct rule_records wanted = rules_map_wanted(setup, inventory);
	struct rule_records loaded = rules_map_read(program->rules);
	bool same = rules_map_equal(&wanted, &loaded);

	free(wanted.items);
	free(loaded.items);
	return same;
}

void backend_program_read_rules(const struct backend_program *program, const char *interface,
				struct setup *setup)
{
	struct rule_records loaded = rules_map_read(program->rules);

	rules_map_to_setup(&loaded, interface, setup);
	free(loaded.items);
}

static uint64_t read_counter(const struct backend_program *program, enum backend_counter counter)
{
	int cpus = MAX(libbpf_num_possible_cpus(), 0);
	uint64_t *values = xcalloc(cpus, sizeof(*values)), sum = 0;
	uint32_t key = counter;

	if (cpus && program->id && !bpf_map_lookup_elem(program->counters, &key, values))
		for (int cpu = 0; cpu < cpus; cpu++)
			sum += values[cpu];
	free(values);
	return sum;
}

void backend_program_read_counters(const struct backend_program *program,
				   struct host_counters *counters)
{
	static const struct host_counter known[COUNTER_COUNT] = {
#define X(id, name, is_drop, meaning) { name, meaning, is_drop, 0 },
		BACKEND_COUNTERS(X)
#undef X
	};

	counters->count = COUNTER_COUNT;
	for (int i = 0; i < COUNTER_COUNT; i++) {
		counters->all[i] = known[i];
		counters->all[i].packets = read_counter(program, i);
	}
	counters->unknown_source = counters->all[COUNTER_UNKNOWN_SOURCE].packets;
	counters->unknown_hop = counters->all[COUNTER_UNKNOWN_HOP].packets;
}

static int open_map(const uint32_t *ids, size_t count, const char *name)
{
	for (size_t i = 0; i < count; i++) {
		struct bpf_map_info info = { 0 };
		uint32_t size = sizeof(info);
		int fd = bpf_map_get_fd_by_id(ids[i]);

		if (fd < 0)
			continue;
		if (!bpf_obj_get_info_by_fd(fd, &info, &size) && !strcmp(info.name, name))
			return fd;
		close(fd);
	}
	return -1;
}

/* The program becomes the owner of `fd`. If that is negative, errno says why. */
static int adopt_program(int fd, struct backend_program *program, struct error *err)
{
	uint32_t ids[MAX_MAPS] = { 0 }, first = 0, layout = 0;
	struct bpf_prog_info info = { .nr_map_ids = MAX_MAPS, .map_ids = (uintptr_t)ids };
	uint32_t size = sizeof(info);
	int layout_fd;

	if (fd < 0)
		return failf(err, "cannot open the backend program: %s%s", strerror(errno),
			     errno == EPERM ? "; run this as root" : "");
	if (bpf_obj_get_info_by_fd(fd, &info, &size)) {
		close(fd);
		return failf(err, "cannot read the backend program: %s", strerror(errno));
	}
	*program = (struct backend_program){ .id = info.id, .fd = fd, .rules = -1, .counters = -1 };
	memcpy(program->tag, info.tag, sizeof(program->tag));
	size = MIN(info.nr_map_ids, MAX_MAPS);
	layout_fd = open_map(ids, size, "host_layout");
	if (layout_fd < 0)
		return 0;
	if (!bpf_map_lookup_elem(layout_fd, &first, &layout) && layout == BACKEND_LAYOUT) {
		program->rules = open_map(ids, size, "host_rules");
		program->counters = open_map(ids, size, "host_counters");
	}
	close(layout_fd);
	return 0;
}

int backend_program_open(uint32_t id, struct backend_program *program, struct error *err)
{
	return adopt_program(bpf_prog_get_fd_by_id(id), program, err);
}

/* A global, because libbpf's print callback takes no context. */
static struct messages *libbpf_warnings;

/* Splits each message into lines, as one can be the verifier's whole log. */
static int gather_warnings(enum libbpf_print_level level, const char *format, va_list args)
{
	char *text, *rest;

	if (level != LIBBPF_WARN || vasprintf(&text, format, args) < 0)
		return 0;
	for (char *line = strtok_r(text, "\n", &rest); line; line = strtok_r(NULL, "\n", &rest))
		messages_add(libbpf_warnings, "%s", line);
	free(text);
	return 0;
}

/* Returns the program's descriptor, which lasts as long as the object, or a negative errno. */
static int load(struct bpf_object *object, const struct rule_records *records, int counters)
{
	struct bpf_map *rules = bpf_object__find_map_by_name(object, "host_rules");
	const uint32_t first = 0, layout = BACKEND_LAYOUT;
	int result = bpf_map__set_max_entries(rules, records->count), fd, layout_fd;

	if (!result && counters >= 0)
		result = bpf_map__reuse_fd(bpf_object__find_map_by_name(object, "host_counters"),
					   counters);
	result = result ?: bpf_object__load(object);
	for (size_t i = 0; !result && i < records->count; i++)
		result = bpf_map_update_elem(bpf_map__fd(rules), &records->items[i].key,
					     &records->items[i].value, BPF_ANY);
	if (result)
		return result;
	fd = bpf_program__fd(bpf_object__next_program(object, NULL));
	layout_fd = bpf_object__find_map_fd_by_name(object, "host_layout");
	result = bpf_map_update_elem(layout_fd, &first, &layout, BPF_ANY);
	/* No instruction refers to this map, so unless it is bound it is freed with the object. */
	result = result ?: bpf_prog_bind_map(fd, layout_fd, NULL);
	return result ?: fd;
}

int backend_program_load(const struct setup *setup, const struct inventory *inventory,
			 const struct backend_program *earlier, struct backend_program *program,
			 struct messages *warnings, struct error *err)
{
	struct rule_records records = rules_map_wanted(setup, inventory);
	struct bpf_object *object;
	size_t size;
	const void *image = shunt_backend_bpf__elf_bytes(&size);
	int result;

	libbpf_warnings = warnings;
	libbpf_set_print(gather_warnings);
	object = bpf_object__open_mem(image, size, NULL);
	result = object ? load(object, &records, earlier->id ? earlier->counters : -1) : -errno;
	if (result < 0)
		result = failf(
			err,
			"cannot load the backend program: %s; it needs root and Linux 6.1 or later",
			strerror(-result));
	else
		result = adopt_program(dup(result), program, err);
	bpf_object__close(object);
	libbpf_set_print(NULL);
	free(records.items);
	return result;
}

void backend_program_close(struct backend_program *program)
{
	const int fds[] = { program->fd, program->rules, program->counters };

	for (size_t i = 0; program->id && i < ARRAY_SIZE(fds); i++)
		if (fds[i] >= 0)
			close(fds[i]);
	*program = (struct backend_program){ 0 };
}
