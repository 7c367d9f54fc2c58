/* The index, by which a packet finds its service. */
#pragma once

#include "dataplane/dataplane.h"

struct index_service {
	struct endpoint vip;
	uint8_t protocol;
	uint16_t flags; /* enum service_flag, VIP_IS_LOCAL included */
	uint32_t id, table_size;
};

struct seed seed_of(const char *text);

/*
 * Lays the services out in the idle copy and, unless that equals the active one, switches to it.
 * dataplane_wait_for_packets() must have returned since the last switch.
 */
void index_publish(struct shared *shared, const struct index_service *services, size_t count,
		   struct seed seed);
/* What the active copy holds. The caller frees it. */
struct index_service *index_read(const struct shared *shared, size_t *count);
/* The service and slot that the program would find. Returns 0 if it would find none. */
uint32_t index_locate(const struct shared *shared, const struct endpoint *client,
		      const struct endpoint *vip, uint8_t protocol, uint32_t *slot);
