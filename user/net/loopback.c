#include "net/loopback.h"

#include <linux/if.h>

#include "net/internal.h"

/* The address protocol that marks a VIP as Shunt's: an 'S'. Later releases must recognise it. */
#define VIP_PROTOCOL 83

int loopback_set_up(bool up)
{
	union request request;
	struct ifinfomsg *header = request_start(&request, RTM_SETLINK, NLM_F_ACK, sizeof(*header));

	header->ifi_index = LOOPBACK_IFINDEX;
	header->ifi_change = IFF_UP;
	header->ifi_flags = up ? IFF_UP : 0;
	return netlink_ask_once(&request, NULL, NULL);
}

/* The kernel does not pick a source address that has host scope (IPv4) or is deprecated (IPv6). */
int loopback_set_vip(const struct address *vip, bool present)
{
	const struct ifa_cacheinfo deprecated = { .ifa_prefered = 0, .ifa_valid = UINT32_MAX };
	union request request;
	struct ifaddrmsg *header = request_start(
		&request, present ? RTM_NEWADDR : RTM_DELADDR,
		NLM_F_ACK | (present ? NLM_F_CREATE | NLM_F_EXCL : 0), sizeof(*header));

	header->ifa_family = vip->family;
	header->ifa_prefixlen = 8 * address_size(vip);
	header->ifa_scope = RT_SCOPE_HOST;
	header->ifa_index = LOOPBACK_IFINDEX;
	request_put_address(&request, IFA_LOCAL, vip);
	mnl_attr_put_u8(&request.header, ADDRESS_PROTOCOL_ATTRIBUTE, VIP_PROTOCOL);
	if (vip->family == AF_INET6) {
		mnl_attr_put_u32(&request.header, IFA_FLAGS, IFA_F_NODAD | IFA_F_NOPREFIXROUTE);
		mnl_attr_put(&request.header, IFA_CACHEINFO, sizeof(deprecated), &deprecated);
	}
	return netlink_ask_once(&request, NULL, NULL);
}

bool loopback_is_our_vip(const struct link_address *address)
{
	return address->ifindex == LOOPBACK_IFINDEX && address->protocol == VIP_PROTOCOL;
}
