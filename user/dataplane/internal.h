/* What this folder's files share. It shows the maps' layout, so no other folder includes it. */
#pragma once

#include "dataplane/dataplane.h"
#include "maps.h"

_Static_assert(POOL_ID_LIMIT == MAX_SERVICE_IDS && BACKEND_ID_LIMIT == SLOT_RECORD,
	       "the model's ids fit the maps");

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
/* Before going over all of it from an offset on: quicker than one fault for each page. */
void array_page_in(const struct array *array, size_t offset);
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

struct flow_table {
	struct array array;
	uint32_t *since; /* for each entry: see ageing_of_entry() */
	uint64_t cursor;
	uint32_t seen, *seen_of; /* in the sweep under way */
	uint32_t used, *used_of; /* in the last whole one; by backend id */
};

struct dataplane {
	struct bpf_object *object;
	int program, probe; /* descriptors, as are the maps */
	int tables, variable_tables, flows, counters, cpus, traces, heirs;
	int blank_table;
	int probe_socket; /* 0 until it is first needed */
	uint32_t program_id;
	int cpu_count;
	struct shared *shared;
	struct backend_notes *notes;
	bool idle_index_is_free; /* no packet can still be looking at it */
	struct flow_table flow_table;
	struct counter_cache *counter_cache;
};

/* Maps one of the program's maps into memory. NULL, with errno set, if that fails. */
void *map_data(const struct dataplane *dataplane, const char *name, size_t size);
/* Returns once no packet can still be looking at anything that was replaced before the call. */
void wait_for_packets(struct dataplane *dataplane);

int flow_table_open(struct dataplane *dataplane, struct error *err);
void flow_table_close(struct flow_table *table);
void flow_table_age_afresh(struct dataplane *dataplane);
struct counter_cache *counter_cache_new(int cpu_count);
/* All that the id has counted, for all its holders. */
struct counter counters_of_id(struct dataplane *dataplane, uint16_t id);

/* The parts of dataplane_find(). */
void index_find_services(const struct shared *shared, struct found *found);
void backends_find(const struct dataplane *dataplane, struct found *found);

/* Lays the services out in the idle index and, if it differs from the active one, switches. */
bool index_switch(struct shared *shared, const struct service_rule *services, size_t count,
		  const char *seed);
uint32_t index_search(const struct shared *shared, const struct endpoint *client,
		      const struct endpoint *vip, uint8_t protocol, uint32_t *slot);
