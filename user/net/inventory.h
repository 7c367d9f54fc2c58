/* A copy of the current namespace's links, addresses and routes. It needs no event loop. */
#pragma once

#include "net/kernel_route.h"
#include "net/link.h"

/* It is not kept up to date. { 0 } is an empty one. */
struct inventory {
	struct link *links;
	struct link_address *addresses;
	struct route *routes; /* the main table's unicast routes */
	size_t link_count, address_count, route_count;
};

enum inventory_part {
	INVENTORY_LINKS = 1,
	INVENTORY_ADDRESSES = 2,
	INVENTORY_ROUTES = 4,
};

#define for_each_link(each, inventory)                       \
	for (const struct link *(each) = (inventory)->links; \
	     (each) != (inventory)->links + (inventory)->link_count; (each)++)

#define for_each_link_address(each, inventory)                           \
	for (const struct link_address *(each) = (inventory)->addresses; \
	     (each) != (inventory)->addresses + (inventory)->address_count; (each)++)

/* `parts` is a mask of enum inventory_part. Returns 0, or a negative errno and leaves it empty. */
int inventory_read(struct inventory *inventory, unsigned int parts);
/* Leaves it empty. */
void inventory_free(struct inventory *inventory);

/* These return NULL if there is no such link. */
const struct link *inventory_link(const struct inventory *inventory, const char *name);
const struct link *inventory_link_by_index(const struct inventory *inventory, int ifindex);

/* Whether the main table sends traffic for any address in the prefix out through the link. */
bool inventory_routes_through(const struct inventory *inventory, const struct prefix *prefix,
			      int ifindex);
