/*
 * The handover state, as one balancer gives it to another. It is JSON with the bulk in base64: the
 * slots' records and the flow entries, as little-endian structs. Backends are numbered from 1 in
 * the order of the service's `backends`, and a record's times are ages.
 */
#pragma once

#include <jansson.h>

#include "daemon/service.h"

#define SNAPSHOT_FORMAT 1

struct snapshot_flow {
	uint32_t bucket;
	uint64_t entry;
} __attribute__((packed));

struct snapshot_service {
	struct endpoint vip;
	uint8_t protocol;
	uint32_t table_size;
	bool hash_source;
	struct address *backends;
	struct slot_record *records;
	struct snapshot_flow *flows;
	size_t backend_count, record_count, flow_count;
};

struct snapshot {
	char seed[17]; /* a fingerprint */
	uint32_t flow_bits;
	struct snapshot_service *services;
	size_t count;
};

/* Whatever comes out is in range and in order. */
struct snapshot *snapshot_parse(const char *text, size_t size, struct error *err);
void snapshot_free(struct snapshot *snapshot);

json_t *snapshot_export(struct daemon *daemon, struct error *err);
/* Our service for that part, if its flows hash as ours do. */
struct live_service *snapshot_match(const struct daemon *daemon, const struct snapshot *snapshot,
				    const struct snapshot_service *part, struct error *err);
/* Adds the part's flows to our table, and returns its records in our ids and times, to be freed. */
struct slot_record *snapshot_take_in(struct daemon *daemon, const struct snapshot *snapshot,
				     const struct snapshot_service *part,
				     const struct live_service *service, struct error *err);
