/*
 * The handover state, as one balancer gives it to another. It is JSON with the bulk in base64: the
 * slots and the flow entries, as the little-endian structs of export_format.h. Backends are
 * numbered from 1 in the order of the service's `backends`, and a slot's times are ages.
 */
#pragma once

#include <jansson.h>

#include "dataplane/flows.h"
#include "model/transition.h"

struct exported_service {
	struct endpoint vip;
	uint8_t protocol;
	uint32_t table_size;
	bool hash_source;
	struct address *backends;
	struct slot *slots;
	struct flow_entry *flows;
	size_t backend_count, slot_count, flow_count;
};

struct handover_export {
	char seed[17]; /* a fingerprint */
	uint32_t flow_bits;
	struct exported_service *services;
	size_t count;
};

/* Whatever comes out is in range and in order. */
struct handover_export *handover_export_parse(const char *text, size_t size, struct error *err);
void handover_export_free(struct handover_export *export);

/* This balancer's own. */
json_t *handover_export(const struct model *model, const struct dataplane *dataplane,
			const char *hash_seed, struct error *err);

/* In our backend ids. The caller frees `flows`, also after a failure. */
struct imported_flows {
	struct flow_entry *flows;
	size_t flow_count;
	size_t slots_offered, flows_offered; /* with those of backends that we lack */
};

/*
 * Adds the export's slots to a transition that leaves the config as it is, and returns its flows.
 * It fails unless every service of the export is here, and hashes flows as the peer does.
 */
int handover_import(const struct handover_export *export, struct model *model,
		    struct transition *transition, const char *hash_seed,
		    struct imported_flows *imported, struct error *err);
