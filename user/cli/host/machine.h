/* This host's interfaces, addresses and routes, as they were when the command began. */
#pragma once

#include "cli/host/setup.h"

struct interface {
	int index;
	char name[IF_NAMESIZE];
	unsigned int flags; /* IFF_UP and so on */
	uint32_t mtu;
	bool ethernet;
};

struct own_address {
	struct address address;
	int ifindex;
	bool ours; /* `shunt host up` added it */
};

struct route {
	struct prefix to;
	int ifindex;
};

struct machine {
	struct interface *interfaces;
	struct own_address *addresses;
	struct route *routes; /* of the main table; one for each path */
	size_t interface_count, address_count, route_count;
};

#define LOOPBACK_INDEX 1

#define for_each_interface(each, machine)                            \
	for (const struct interface *(each) = (machine)->interfaces; \
	     (each) != (machine)->interfaces + (machine)->interface_count; (each)++)

int machine_read(struct machine *machine, struct error *err);
void machine_free(struct machine *machine);

/* These give NULL if there is none. */
const struct interface *interface_named(const struct machine *machine, const char *name);
const struct interface *interface_at(const struct machine *machine, int ifindex);
/*
 * Where the host has the address: where it is seen by neighbours (`exposed`), or where it is not.
 */
const struct interface *interface_with(const struct machine *machine, const struct address *address,
				       bool exposed);

bool has_ipv4_address(const struct machine *machine, const struct interface *interface);
/* Whether the way to any address in the prefix leads through the interface. */
bool routes_to(const struct machine *machine, const struct interface *interface,
	       const struct prefix *prefix);

/* These give 0 or a negative errno. */
int set_vip(const struct address *vip, bool present);
int set_loopback(bool up);
/* Whether anyone has a tc filter on the interface's ingress or egress; true if in doubt. */
bool has_filters(int ifindex);
