#include "health/local_address.h"

#include <errno.h>
#include <unistd.h>

#include "net/inventory.h"

static struct address address_of(const struct sockaddr *socket_address)
{
	if (socket_address->sa_family == AF_INET)
		return address_from(AF_INET,
				    &((const struct sockaddr_in *)socket_address)->sin_addr);
	return address_from(AF_INET6, &((const struct sockaddr_in6 *)socket_address)->sin6_addr);
}

/* Connecting a UDP socket makes the kernel choose a route and a source, and sends nothing. */
static int routed_source(const struct address *to, bool from_itself, struct address *source)
{
	struct sockaddr_storage storage;
	struct sockaddr *address = (struct sockaddr *)&storage;
	socklen_t size = endpoint_to_sockaddr(&(struct endpoint){ .address = *to }, &storage);
	int fd = socket(to->family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	bool failed;

	if (fd < 0)
		return -1;
	failed = (from_itself && bind(fd, address, size)) || connect(fd, address, size) ||
		 getsockname(fd, address, &size);
	close(fd);
	*source = address_of(address);
	return failed ? -1 : 0;
}

/*
 * For a local IPv6 destination, the kernel picks that same address as the source. For IPv4 it may
 * pick another, so the socket is bound first: connect() then fails unless the address is local,
 * even with ip_nonlocal_bind.
 */
int is_local_address(const struct address *address)
{
	struct address source;

	if (!routed_source(address, address->family == AF_INET, &source))
		return !address_compare(&source, address);
	return errno == EMFILE || errno == ENFILE || errno == ENOMEM || errno == EAGAIN ? -1 : 0;
}

static int find_on_links(const struct address *vip, struct address *out)
{
	struct inventory inventory = {};
	int result = inventory_read(&inventory, INVENTORY_LINKS | INVENTORY_ADDRESSES);

	errno = result ? -result : EADDRNOTAVAIL;
	result = -1;
	for_each_link_address(one, &inventory) {
		const struct link *link = inventory_link_by_index(&inventory, one->ifindex);

		if (!link || !link->enabled || link->loopback ||
		    one->address.family != vip->family || !address_compare(&one->address, vip) ||
		    address_is_link_local(&one->address))
			continue;
		*out = one->address;
		result = 0;
		break;
	}
	inventory_free(&inventory);
	return result;
}

int local_address_for_probe(const struct address *vip, const struct address *backend,
			    struct address *out)
{
	if (vip->family == backend->family)
		return routed_source(backend, false, out);
	if (!is_local_address(vip) && !routed_source(vip, false, out))
		return 0;
	return find_on_links(vip, out);
}
