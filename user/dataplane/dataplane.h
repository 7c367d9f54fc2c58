/* The program and its maps: loading, adopting, upgrading and attaching. */
#pragma once

#include "maps.h"
#include "util/address.h"
#include "util/base.h"

struct dataplane {
	struct bpf_object *object;
	int program, probe; /* descriptors, as are the maps */
	int tables, odd_tables, flows, counters, cpus, traces;
	int blank_table;
	uint32_t program_id;
	int cpu_count;
	struct shared *shared;
};

/*
 * Loads our program. If one of the interfaces has a Shunt program, its maps are taken over, and so
 * is the program itself if it is the same as ours. No interface is changed.
 */
struct dataplane *dataplane_open(const int *ifindexes, size_t count, struct error *err);
/* Leaves the program attached and forwarding. */
void dataplane_close(struct dataplane *dataplane);

/* Returns once no packet can still be looking at anything that was replaced before the call. */
void dataplane_wait_for_packets(const struct dataplane *dataplane);

/* The frame that carries an IP packet to a backend. Returns its size, or -1. */
int dataplane_wrap(const struct dataplane *dataplane, uint16_t backend, const void *packet,
		   size_t size, void *frame, size_t room);

/* For the files of this directory. */

enum program_kind {
	PROGRAM_FOREIGN,
	PROGRAM_OTHER_LAYOUT,
	PROGRAM_SHUNT
};

#define MAX_PROGRAM_MAPS 16

struct program {
	enum program_kind kind;
	int fd;
	uint32_t id, layout_version;
	char name[16];
	uint8_t tag[8];
	size_t map_count;
	struct {
		char name[16];
		int fd;
	} maps[MAX_PROGRAM_MAPS];
};

int program_open(uint32_t id, struct program *program, struct error *err);
void program_close(struct program *program);
/* -1 if it has none. Global data is found by its section's name. */
int program_map(const struct program *program, const char *name);

/* Collects what libbpf prints from here on, which is where the kernel's own messages go. */
void libbpf_log_reset(void);
const char *libbpf_log(void);
int fail_bpf(struct error *err, const char *doing, int code);

/* An array map that fits our arrays of maps, mapped into memory. */
struct array {
	void *memory;
	size_t size;
	uint32_t count;
	int fd;
};

/* `standard`: for an array of maps whose members are all of one length. */
int array_create(const char *name, uint32_t element_size, uint32_t count, bool standard,
		 struct array *array, struct error *err);
/* Opens the array at a key of an array of maps. If there is none, memory is NULL. */
int array_open(int outer, uint32_t key, struct array *array, struct error *err);
/* Takes a map's descriptor over, or the failure to get one. */
int array_adopt(int fd, struct array *array, struct error *err);
void array_unmap(struct array *array);
void array_close(struct array *array);

static inline union ip ip_of(const struct address *address)
{
	union ip ip;

	__builtin_memcpy(&ip, address->bytes, sizeof(ip));
	return ip;
}

static inline struct address address_of(const union ip *ip, bool ipv6)
{
	return address_from(ipv6 ? AF_INET6 : AF_INET, ip);
}
