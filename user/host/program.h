/* The backend program, which unwraps tunnel packets: loading it, and reading its maps. */
#pragma once

#include <linux/bpf.h>

#include "host/setup.h"
#include "net/inventory.h"

#define HOST_MAX_COUNTERS 32

/* Starts as { 0 }. */
struct backend_program {
	uint32_t id; /* 0: there is none, and the other fields are unset */
	int fd;
	uint8_t tag[BPF_TAG_SIZE]; /* the kernel's hash of its instructions */
	int rules, counters;	   /* the maps; -1 if they have another release's layout */
};

struct host_counters {
	struct host_counter {
		const char *name, *meaning;
		bool is_drop;
		uint64_t packets;
	} all[HOST_MAX_COUNTERS];
	size_t count;
	/* Two of those again: tunnel packets whose sender, or whose next hop, no rule covers. */
	uint64_t unknown_source, unknown_hop;
};

int backend_program_open(uint32_t id, struct backend_program *program, struct error *err);
/* If `earlier` is a program, the new one shares its counters. libbpf may add to `warnings`. */
int backend_program_load(const struct setup *setup, const struct inventory *inventory,
			 const struct backend_program *earlier, struct backend_program *program,
			 struct messages *warnings, struct error *err);
void backend_program_close(struct backend_program *program);

/* Whether it has just the rules that backend_program_load() would give it. */
bool backend_program_has_rules(const struct backend_program *program, const struct setup *setup,
			       const struct inventory *inventory);
/* Adds the program's rules to the setup, with the interface that it is attached to. */
void backend_program_read_rules(const struct backend_program *program, const char *interface,
				struct setup *setup);
/* Lists every counter; all are 0 if there is no program. */
void backend_program_read_counters(const struct backend_program *program,
				   struct host_counters *counters);
