#include "net/inventory.h"

#include <stdlib.h>
#include <string.h>

#include "net/internal.h"
#include "util/base.h"

#define append(array, count) \
	((array) = xreallocarray(array, (count) + 1, sizeof(*(array))), &(array)[(count)++])

static void add_link(const struct nlmsghdr *message, void *context)
{
	struct inventory *inventory = context;

	link_parse(message, append(inventory->links, inventory->link_count));
}

static void add_address(const struct nlmsghdr *message, void *context)
{
	struct inventory *inventory = context;

	link_address_parse(message, append(inventory->addresses, inventory->address_count));
}

static void add_route(const struct nlmsghdr *message, void *context)
{
	struct inventory *inventory = context;
	struct route route;

	route_parse(message, &route);
	if (route.table == RT_TABLE_MAIN && route.type == RTN_UNICAST)
		*append(inventory->routes, inventory->route_count) = route;
	else
		route_free(&route);
}

static void forget_links(void *context)
{
	((struct inventory *)context)->link_count = 0;
}

static void forget_addresses(void *context)
{
	((struct inventory *)context)->address_count = 0;
}

static void forget_routes(void *context)
{
	struct inventory *inventory = context;

	while (inventory->route_count)
		route_free(&inventory->routes[--inventory->route_count]);
}

int inventory_read(struct inventory *inventory, unsigned int parts)
{
	static const struct {
		enum inventory_part part;
		struct netlink_dump dump;
	} kinds[] = {
		{ INVENTORY_LINKS, { links_request, add_link, forget_links } },
		{ INVENTORY_ADDRESSES, { addresses_request, add_address, forget_addresses } },
		{ INVENTORY_ROUTES, { routes_request, add_route, forget_routes } },
	};
	struct netlink netlink = { 0 };
	int result = netlink_open(&netlink);

	*inventory = (struct inventory){ 0 };
	for (size_t i = 0; i < ARRAY_SIZE(kinds) && !result; i++)
		if (parts & kinds[i].part)
			result = netlink_dump(&netlink, &kinds[i].dump, inventory);
	netlink_close(&netlink);
	if (result)
		inventory_free(inventory);
	return result;
}

void inventory_free(struct inventory *inventory)
{
	forget_routes(inventory);
	free(inventory->links);
	free(inventory->addresses);
	free(inventory->routes);
	*inventory = (struct inventory){ 0 };
}

const struct link *inventory_link(const struct inventory *inventory, const char *name)
{
	for_each_link(link, inventory)
		if (!strcmp(link->name, name))
			return link;
	return NULL;
}

const struct link *inventory_link_by_index(const struct inventory *inventory, int ifindex)
{
	for_each_link(link, inventory)
		if (link->ifindex == ifindex)
			return link;
	return NULL;
}

static bool has_path_through(const struct route *route, int ifindex)
{
	for (size_t i = 0; i < route->path_count; i++)
		if (route->paths[i].ifindex == ifindex)
			return true;
	return false;
}

/* The routes that count are those inside the prefix, and the longest that cover all of it. */
bool inventory_routes_through(const struct inventory *inventory, const struct prefix *prefix,
			      int ifindex)
{
	int longest = -1, longest_through_link = -1;

	for (size_t i = 0; i < inventory->route_count; i++) {
		const struct route *route = &inventory->routes[i];
		const struct prefix *to = &route->destination;
		bool through_link = has_path_through(route, ifindex);

		if (to->length > prefix->length) {
			if (through_link && prefix_contains(prefix, &to->address))
				return true;
		} else if (route->path_count && prefix_contains(to, &prefix->address)) {
			longest = MAX(longest, to->length);
			if (through_link)
				longest_through_link = MAX(longest_through_link, to->length);
		}
	}
	return longest >= 0 && longest_through_link == longest;
}
