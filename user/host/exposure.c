#include "host/exposure.h"

static const struct link *link_with(const struct inventory *inventory,
				    const struct address *address, bool hidden)
{
	for_each_link_address(own, inventory) {
		const struct link *link;

		if (address_compare(&own->address, address))
			continue;
		link = inventory_link_by_index(inventory, own->ifindex);
		if (link && hidden == (link->loopback || link->no_arp))
			return link;
	}
	return NULL;
}

const struct link *exposing_link(const struct inventory *inventory, const struct address *address)
{
	return link_with(inventory, address, false);
}

const struct link *hiding_link(const struct inventory *inventory, const struct address *address)
{
	return link_with(inventory, address, true);
}
