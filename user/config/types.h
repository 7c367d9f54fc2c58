/*
 * The types of a config: services, their health checks and their backends.
 *
 * Configs share the services that they have in common, and a shared service is immutable. So an
 * edit copies only one service, and comparing pointers shows whether a service is unchanged.
 */
#pragma once

#include <net/if.h>
#include <shunt/shunt.h>

#include "util/address.h"
#include "util/base.h"
#include "wire.h"

#define CONFIG_MAX_INTERFACES 64
#define CONFIG_MAX_SERVICES 8000
#define CONFIG_MAX_BACKENDS 60000 /* over all services */
#define SERVICE_MAX_BACKENDS 4096
#define SERVICE_MAX_TABLE_SIZE 5000011
#define CONFIG_MIN_FLOW_CAPACITY 8
#define CONFIG_MAX_FLOW_CAPACITY (1 << 27)
#define CONFIG_DEFAULT_TABLE_MEMORY (UINT64_C(32) << 30)
#define CONFIG_MAX_NAME 255  /* bytes */
#define CONFIG_MAX_TEXT 1024 /* bytes of a seed, a path or a file name */
#define HEALTH_MAX_PAYLOAD 1024

enum health_type {
	HEALTH_NONE,
	HEALTH_TCP,
	HEALTH_HTTP,
	HEALTH_HTTPS,
	HEALTH_UDP
};

/* Strings are NULL where the user gave none. */
struct health_config {
	enum health_type type;
	uint16_t port; /* 0: the service's */
	bool via_vip;
	uint32_t interval_ms, timeout_ms;
	uint16_t rise, fall;
	char *path, *host;		 /* http and https; host is also the TLS server name */
	uint16_t status_min, status_max; /* http and https; 200 to 399 by default */
	bool verify;			 /* https: check the certificate; true by default */
	char *ca_file;
	char *send, *expect; /* udp; they may hold any byte */
	size_t send_size, expect_size;
};

struct backend_config {
	struct address address;
	char *name; /* NULL: its canonical address */
	uint16_t weight;
	bool drain;
};

struct service_config {
	unsigned int references;
	char *name;
	struct endpoint vip;
	uint8_t protocol;
	enum forward forward;
	uint16_t gue_port;
	enum shunt_algorithm algorithm;
	uint32_t table_size;
	bool hash_source;
	uint32_t idle_timeout_ms;
	bool handover;
	uint32_t max_load_permille; /* 0: no bound */
	bool second_chance;
	uint32_t second_chance_timeout_ms; /* how long a slot remembers earlier owners; 24h */
	bool drop_when_all_down;	   /* when-all-down: use-all | drop */
	uint16_t min_healthy;		   /* backends needed to announce the VIP; 1 */
	uint32_t fail_grace_ms; /* how long a backend that fails alone keeps its open flows */
	struct health_config health;
	struct backend_config *backends; /* in the user's order, which jump and modulo follow */
	size_t backend_count;
	char *saved; /* its text in the state file, cached so that a save prints only edits */
};

struct config {
	char interfaces[CONFIG_MAX_INTERFACES][IF_NAMESIZE];
	size_t interface_count;
	char *hash_seed;	 /* "" by default */
	struct endpoint metrics; /* family 0: off */
	uint32_t flow_capacity;
	uint64_t max_table_memory;	  /* bytes; the limit on config_table_memory() */
	uint32_t announce_table;	  /* announce: {table: N}; 0: off */
	struct service_config **services; /* sorted by name, bytewise */
	size_t service_count;
};

/* A copy that shares every service with the original. */
struct config *config_clone(const struct config *config);
void config_free(struct config *config);
struct service_config *config_find_service(const struct config *config, const char *name);
/* Where the service of that name is in `services`, or would go. */
size_t config_service_position(const struct config *config, const char *name);
bool config_equal(const struct config *a, const struct config *b);
/* The bytes that all services' tables take while no slot is in handover. */
uint64_t config_table_memory(const struct config *config);

struct service_config *service_config_hold(struct service_config *service);
void service_config_release(struct service_config *service);
/* An unshared copy, with room for one more backend. */
struct service_config *service_config_copy(const struct service_config *service);
bool service_config_equal(const struct service_config *a, const struct service_config *b);

/*
 * Replaces each service of `next` with the equal one of `running`, if there is one, so that
 * unchanged services have equal pointers.
 */
void config_share_services(struct config *next, const struct config *running);

/* The name that places a backend in the table. It may point into `buffer`. */
const char *backend_config_name(const struct backend_config *backend, struct address_text *buffer);
/* By address in any spelling or, failing that, by name. NULL if there is none. */
struct backend_config *service_config_find_backend(const struct service_config *service,
						   const char *text);
/* Pointers to the backends, sorted by address. The caller frees the array. */
const struct backend_config **service_config_by_address(const struct service_config *service);
/* Orders services by address, port and protocol. */
int service_config_compare_vip(const struct service_config *a, const struct service_config *b);
/* Pointers to the services, in that order. The caller frees the array. */
const struct service_config **config_by_vip(const struct config *config);

void health_config_copy(struct health_config *to, const struct health_config *from);
void health_config_clear(struct health_config *health);
/* A total order; 0 when both describe the same check. */
int health_config_compare(const struct health_config *a, const struct health_config *b);

const char *forward_name(enum forward forward);
