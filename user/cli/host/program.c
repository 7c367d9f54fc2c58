#include "cli/host/program.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "shunt-backend.skel.h"
#include "util/base.h"

#define FILTER_HANDLE 0x5348
#define MAX_MAPS 16

struct entry {
	struct rule_key key;
	struct rule_value value;
};

struct entries {
	struct entry *items;
	size_t count;
};

static struct bpf_tc_hook ingress_of(int ifindex)
{
	/* libbpf prints the kernel's remarks even where "not there" is the expected answer. */
	libbpf_set_print(NULL);
	return (struct bpf_tc_hook){ .sz = sizeof(struct bpf_tc_hook),
				     .ifindex = ifindex,
				     .attach_point = BPF_TC_INGRESS };
}

uint32_t attached_program(int ifindex)
{
	LIBBPF_OPTS(bpf_tc_opts, filter, .handle = FILTER_HANDLE, .priority = FILTER_PRIORITY);
	struct bpf_tc_hook hook = ingress_of(ifindex);

	return bpf_tc_query(&hook, &filter) ? 0 : filter.prog_id;
}

int set_filter(int ifindex, int fd)
{
	LIBBPF_OPTS(bpf_tc_opts, filter, .handle = FILTER_HANDLE, .priority = FILTER_PRIORITY);
	struct bpf_tc_hook hook = ingress_of(ifindex);

	if (fd < 0)
		return bpf_tc_detach(&hook, &filter);
	filter.prog_fd = fd;
	filter.flags = BPF_TC_F_REPLACE;
	return bpf_tc_attach(&hook, &filter);
}

int set_qdisc(int ifindex, bool present)
{
	struct bpf_tc_hook hook = ingress_of(ifindex);

	hook.attach_point |= BPF_TC_EGRESS;
	return present ? bpf_tc_hook_create(&hook) : bpf_tc_hook_destroy(&hook);
}

static void add_entry(struct entries *entries, const struct entry *entry)
{
	entries->items = xreallocarray(entries->items, entries->count + 1, sizeof(*entry));
	entries->items[entries->count++] = *entry;
}

static int compare_entries(const void *a, const void *b)
{
	return memcmp(a, b, sizeof(struct entry));
}

static struct entries sorted(struct entries entries)
{
	if (entries.count)
		qsort(entries.items, entries.count, sizeof(*entries.items), compare_entries);
	return entries;
}

static struct backend_address to_kernel(const struct address *address)
{
	struct backend_address out = { 0 };

	if (address->family)
		out.version = address->family == AF_INET ? 4 : 6;
	memcpy(out.words, address->bytes, sizeof(out.words));
	return out;
}

static struct address from_kernel(const struct backend_address *address)
{
	return address_from(address->version == 4 ? AF_INET : AF_INET6, address->words);
}

static struct entry entry_of(const struct rule *rule)
{
	struct entry entry = { .key = { .bits = RULE_FIXED_BITS + rule->prefix.length,
					.kind = rule->kind,
					.vip = to_kernel(&rule->vip),
					.subject = to_kernel(&rule->prefix.address) } };

	if (rule->kind == RULE_GUE_PORT) {
		entry.key.bits += 8 * sizeof(rule->port);
		entry.key.subject.words[0] = htonl((uint32_t)rule->port << 16);
	}
	return entry;
}

/* 0 unless exactly one interface leads to the prefix. */
static int only_way_to(const struct machine *machine, const struct prefix *prefix)
{
	int ifindex = 0, ways = 0;

	for_each_interface(interface, machine) {
		if (interface->ethernet && routes_to(machine, interface, prefix)) {
			ifindex = interface->index;
			ways++;
		}
	}
	return ways == 1 ? ifindex : 0;
}

static void add_own_addresses(struct setup *setup, const struct machine *machine,
			      const struct rule *hops)
{
	for (size_t i = 0; i < machine->address_count; i++) {
		const struct address *own = &machine->addresses[i].address;
		struct rule self = { hops->vip, RULE_SELF,
				     .prefix = { *own, 8 * address_size(own) } };

		if (prefix_contains(&hops->prefix, own) && !setup_has(setup, own, RULE_VIP))
			setup_add(setup, &self);
	}
}

static struct entries wanted_entries(const struct setup *setup, const struct machine *machine)
{
	struct entries entries = { 0 };
	struct setup all = { 0 };

	setup_add_all(&all, setup);
	for_each_rule(rule, setup)
		if (rule->kind == RULE_HOPS)
			add_own_addresses(&all, machine, rule);
	for_each_rule(rule, &all) {
		struct entry entry = entry_of(rule);

		if (rule->kind == RULE_HOPS)
			entry.value.ifindex = only_way_to(machine, &rule->prefix);
		if (rule->kind < RULE_KERNEL_KINDS && setup_has(setup, &rule->vip, RULE_FROM))
			add_entry(&entries, &entry);
	}
	setup_free(&all);
	return sorted(entries);
}

static struct entries loaded_entries(const struct program *program)
{
	struct entries entries = { 0 };
	struct entry entry;

	while (!bpf_map_get_next_key(program->rules, entries.count ? &entry.key : NULL,
				     &entry.key) &&
	       !bpf_map_lookup_elem(program->rules, &entry.key, &entry.value))
		add_entry(&entries, &entry);
	return sorted(entries);
}

bool program_follows(const struct program *program, const struct setup *setup,
		     const struct machine *machine)
{
	struct entries wanted = wanted_entries(setup, machine), loaded = loaded_entries(program);
	bool same = wanted.count == loaded.count;

	for (size_t i = 0; same && i < wanted.count; i++)
		same = !compare_entries(&wanted.items[i], &loaded.items[i]);
	free(wanted.items);
	free(loaded.items);
	return same;
}

void program_recall(const struct program *program, const char *interface, struct setup *setup)
{
	struct entries entries = loaded_entries(program);

	for (size_t i = 0; i < entries.count; i++) {
		const struct rule_key *key = &entries.items[i].key;
		struct rule rule = { .vip = from_kernel(&key->vip), .kind = key->kind };

		if (key->kind == RULE_GUE_PORT)
			rule.port = ntohl(key->subject.words[0]) >> 16;
		else if (key->kind != RULE_VIP)
			rule.prefix = (struct prefix){ from_kernel(&key->subject),
						       key->bits - RULE_FIXED_BITS };
		if (key->kind != RULE_SELF)
			setup_add(setup, &rule);
		if (key->kind == RULE_VIP) {
			rule.kind = RULE_INTERFACE;
			snprintf(rule.interface, sizeof(rule.interface), "%s", interface);
			setup_add(setup, &rule);
		}
	}
	free(entries.items);
}

uint64_t program_count(const struct program *program, enum backend_counter counter)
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

/* Takes the descriptor, which may be a negative errno. */
static int describe(int fd, struct program *program, struct error *err)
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
	*program = (struct program){ .id = info.id, .fd = fd, .rules = -1, .counters = -1 };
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

int program_open(uint32_t id, struct program *program, struct error *err)
{
	return describe(bpf_prog_get_fd_by_id(id), program, err);
}

static int print_warnings(enum libbpf_print_level level, const char *format, va_list args)
{
	return level == LIBBPF_WARN ? vfprintf(stderr, format, args) : 0;
}

/* Gives the program's descriptor, which lasts as long as the object, or a negative errno. */
static int load(struct bpf_object *object, const struct entries *entries, int counters)
{
	struct bpf_map *rules = bpf_object__find_map_by_name(object, "host_rules");
	const uint32_t first = 0, layout = BACKEND_LAYOUT;
	int result = bpf_map__set_max_entries(rules, entries->count), fd, layout_fd;

	if (!result && counters >= 0)
		result = bpf_map__reuse_fd(bpf_object__find_map_by_name(object, "host_counters"),
					   counters);
	result = result ?: bpf_object__load(object);
	for (size_t i = 0; !result && i < entries->count; i++)
		result = bpf_map_update_elem(bpf_map__fd(rules), &entries->items[i].key,
					     &entries->items[i].value, BPF_ANY);
	if (result)
		return result;
	fd = bpf_program__fd(bpf_object__next_program(object, NULL));
	layout_fd = bpf_object__find_map_fd_by_name(object, "host_layout");
	result = bpf_map_update_elem(layout_fd, &first, &layout, BPF_ANY);
	/* No instruction names this map, so nothing else would keep it with the program. */
	result = result ?: bpf_prog_bind_map(fd, layout_fd, NULL);
	return result ?: fd;
}

int program_load(const struct setup *setup, const struct machine *machine,
		 const struct program *earlier, struct program *program, struct error *err)
{
	struct entries entries = wanted_entries(setup, machine);
	struct bpf_object *object;
	size_t size;
	const void *image = shunt_backend_bpf__elf_bytes(&size);
	int result;

	libbpf_set_print(print_warnings);
	object = bpf_object__open_mem(image, size, NULL);
	result = object ? load(object, &entries, earlier->id ? earlier->counters : -1) : -errno;
	if (result < 0)
		result = failf(
			err,
			"cannot load the backend program: %s; it needs root and Linux 6.1 or later",
			strerror(-result));
	else
		result = describe(dup(result), program, err);
	bpf_object__close(object);
	free(entries.items);
	return result;
}

void program_close(struct program *program)
{
	const int fds[] = { program->fd, program->rules, program->counters };

	for (size_t i = 0; program->id && i < ARRAY_SIZE(fds); i++)
		if (fds[i] >= 0)
			close(fds[i]);
	*program = (struct program){ 0 };
}
