/* A copy of this host's own addresses. */
#include <string.h>

#include "net/internal.h"

/* One address can be there several times, and is local until the last is gone. */
struct local_address {
	struct address address, peer;
	uint8_t prefix_length;
	int ifindex;
};

static int compare_address_alone(const void *a, const void *b)
{
	return address_compare(a, b);
}

int addresses_compare(const void *a, const void *b)
{
	const struct local_address *x = a, *y = b;

	return address_compare(&x->address, &y->address) ?:
	       x->ifindex - y->ifindex ?:
	       x->prefix_length - y->prefix_length ?: address_compare(&x->peer, &y->peer);
}

void addresses_request(union request *request)
{
	request_start(request, RTM_GETADDR, NLM_F_DUMP, sizeof(struct ifaddrmsg));
}

bool addresses_update(struct set *addresses, const struct nlmsghdr *message)
{
	const struct nlattr *attributes[IFA_MAX + 1];
	const struct ifaddrmsg *info = attributes_of(message, sizeof(*info), attributes, IFA_MAX);
	bool present = message->nlmsg_type == RTM_NEWADDR && !(info->ifa_flags & IFA_F_DADFAILED);
	struct local_address *old, local = {
		.address = attribute_address(attributes[IFA_LOCAL] ?: attributes[IFA_ADDRESS]),
		.ifindex = info->ifa_index,
	};

	/* IPv6 has an address once on a link, and can change its peer in place. */
	if (info->ifa_family == AF_INET) {
		local.peer = attribute_address(attributes[IFA_ADDRESS]);
		local.prefix_length = info->ifa_prefixlen;
	}
	old = set_find(addresses, &local);
	if (!local.address.family || present == !!old)
		return false;
	if (present)
		set_add(addresses, &local, sizeof(local));
	else
		set_delete(addresses, old);
	return true;
}

bool net_is_local(const struct net *net, const struct address *address)
{
	return set_find_by(&net->addresses, address, compare_address_alone);
}
