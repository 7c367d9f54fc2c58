/* The parser of address messages, and the daemon's copy of this host's own addresses. */
#include "net/internal.h"

void addresses_request(union request *request)
{
	request_start(request, RTM_GETADDR, NLM_F_DUMP, sizeof(struct ifaddrmsg));
}

void link_address_parse(const struct nlmsghdr *message, struct link_address *address)
{
	const struct nlattr *attributes[ADDRESS_PROTOCOL_ATTRIBUTE + 1], *protocol;
	const struct ifaddrmsg *info =
		attributes_of(message, sizeof(*info), attributes, ADDRESS_PROTOCOL_ATTRIBUTE);

	protocol = attributes[ADDRESS_PROTOCOL_ATTRIBUTE];
	*address = (struct link_address){
		.address = attribute_address(attributes[IFA_LOCAL] ?: attributes[IFA_ADDRESS]),
		.peer = attribute_address(attributes[IFA_ADDRESS]),
		.prefix_length = info->ifa_prefixlen,
		.ifindex = info->ifa_index,
		.protocol = protocol ? mnl_attr_get_u8(protocol) : 0,
		.duplicate = info->ifa_flags & IFA_F_DADFAILED,
	};
}

/*
 * Tells entries apart as the kernel does. A link can have one IPv4 address several times, with
 * different prefixes or peers. It has an IPv6 address only once, and the peer can change in place.
 */
int addresses_compare(const void *a, const void *b)
{
	const struct link_address *x = a, *y = b;
	int order = address_compare(&x->address, &y->address) ?: x->ifindex - y->ifindex;

	if (order || x->address.family != AF_INET)
		return order;
	return x->prefix_length - y->prefix_length ?: address_compare(&x->peer, &y->peer);
}

bool addresses_update(struct set *addresses, const struct nlmsghdr *message)
{
	struct link_address parsed, *old;
	bool present;

	link_address_parse(message, &parsed);
	present = message->nlmsg_type == RTM_NEWADDR && !parsed.duplicate;
	old = set_find(addresses, &parsed);
	if (!parsed.address.family || present == !!old)
		return false;
	if (present)
		set_add(addresses, &parsed, sizeof(parsed));
	else
		set_delete(addresses, old);
	return true;
}

static int compare_address_alone(const void *a, const void *b)
{
	return address_compare(a, b);
}

bool net_is_local(const struct net *net, const struct address *address)
{
	return set_find_by(&net->addresses, address, compare_address_alone);
}
