/* The backend program: loading it, and finding it again through an interface. */
#pragma once

#include <linux/bpf.h>

#include "cli/host/machine.h"

#define FILTER_PRIORITY 5

/* Starts as { 0 }. */
struct program {
	uint32_t id; /* 0: none, and the rest means nothing */
	int fd;
	uint8_t tag[BPF_TAG_SIZE];
	int rules, counters; /* -1 if its maps have another layout than ours */
};

/* The id of the program in our filter on the interface, or 0. Needs no privileges. */
uint32_t attached_program(int ifindex);
int program_open(uint32_t id, struct program *program, struct error *err);
/* It goes on counting where `earlier` is, if that is a program. */
int program_load(const struct setup *setup, const struct machine *machine,
		 const struct program *earlier, struct program *program, struct error *err);
void program_close(struct program *program);

/* Whether it has just the rules that program_load() would give it. */
bool program_follows(const struct program *program, const struct setup *setup,
		     const struct machine *machine);
/* Adds the program's rules to the setup, for the interface that it is on. */
void program_recall(const struct program *program, const char *interface, struct setup *setup);
uint64_t program_count(const struct program *program, enum backend_counter counter);

/* These give 0 or a negative errno. The filter is replaced in one step; fd -1 removes it. */
int set_filter(int ifindex, int fd);
/* -EEXIST if there is a qdisc already, which will do as well. */
int set_qdisc(int ifindex, bool present);
