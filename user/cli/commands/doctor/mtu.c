/* Whether a client's largest packet still fits once the tunnel's headers are on it. */
#include "cli/commands/doctor/doctor.h"
#include "util/base.h"

#define INTERNET_MTU 1500
#define IPV6_MIN_MTU 1280

/* The backend behind one link that has the least room for a client's packet. */
struct bottleneck {
	json_t *service, *backend;
	long long room;		 /* for the client's packet */
	long long most_overhead; /* of any tunnel through the link */
};

static bool too_small_for_ipv6(json_t *service, long long room)
{
	return room < IPV6_MIN_MTU && address_of(service, "address").family == AF_INET6;
}

static struct bottleneck find_bottleneck(json_t *status, const char *link, long long needed)
{
	struct bottleneck worst = { .room = needed };

	FOREACH(service, status, "services")
		FOREACH(backend, service, "backends") {
			json_t *hop = json_object_get(backend, "next_hop");
			long long overhead = number_of(service, "tunnel_overhead"),
				  room = number_of(hop, "mtu") - overhead;
			int worse = too_small_for_ipv6(service, room) -
				    too_small_for_ipv6(worst.service, worst.room);

			if (!text_is(hop, "interface", link))
				continue;
			worst.most_overhead = MAX(worst.most_overhead, overhead);
			if (worse > 0 || (!worse && room < worst.room))
				worst = (struct bottleneck){ service, backend, room,
							     worst.most_overhead };
		}
	return worst;
}

static void cure_bottleneck(struct doctor *doctor, const struct link *link,
			    const struct bottleneck *bottleneck, long long wanted)
{
	struct address backend = address_of(bottleneck->backend, "address");
	struct route_path path = net_path_to(&backend);
	const struct link *routed =
		inventory_link_by_index(&doctor->inventory, path.ifindex) ?: link;
	json_t *hop = json_object_get(bottleneck->backend, "next_hop");

	/* From the bottom up, as a VLAN can be no wider than the link under it. */
	const struct link *stack[] = { link,
				       !strcmp(routed->kind, "vlan")
					       ? inventory_link_by_index(&doctor->inventory,
									 routed->iflink)
					       : NULL,
				       routed };

	for (size_t i = 0; i < ARRAY_SIZE(stack); i++)
		if (stack[i] && (!i || stack[i] != link) && stack[i]->mtu < wanted)
			cure_at_daemon(doctor, "ip link set dev %s mtu %lld",
				       shell_word(stack[i]->name).s, wanted);
	/* A hop's MTU that is below its link's comes from the route. */
	if (number_of(hop, "mtu") < routed->mtu)
		cure_at_daemon(doctor, "ip route replace %s%s%s dev %s mtu %lld",
			       address_text(&backend).s, path.gateway.family ? " via " : "",
			       path.gateway.family ? address_text(&path.gateway).s : "",
			       shell_word(routed->name).s, wanted);
}

static void inspect_link(struct doctor *doctor, const struct link *link, long long needed)
{
	long long dropped = number_of(json_object_get(doctor->status, "drops"), "too_big");
	struct bottleneck bottleneck = find_bottleneck(doctor->status, link->name, needed);
	bool breaks_ipv6 = too_small_for_ipv6(bottleneck.service, bottleneck.room);
	char effect[96] = "larger ones cost their sender a round trip";

	if (!bottleneck.service)
		return;
	if (breaks_ipv6)
		snprintf(effect, sizeof(effect), "IPv6 senders cannot go below %d", IPV6_MIN_MTU);
	else if (dropped)
		snprintf(effect, sizeof(effect), "too_big drops so far: %lld", dropped);
	finding(&doctor->findings, breaks_ipv6 || dropped ? FINDING_PROBLEM : FINDING_NOTE, "mtu",
		"through %s, service %s has room for packets of %lld bytes, not %lld; %s. Raise the MTU on the backends and switches, and then here",
		link->name, text_of(bottleneck.service, "name"), bottleneck.room, needed, effect);
	cure_bottleneck(doctor, link, &bottleneck, needed + bottleneck.most_overhead);
}

void inspect_mtu(struct doctor *doctor)
{
	/* Clients send at most 1,500 bytes, even if our own link has a larger MTU. */
	long long needed = IPV6_MIN_MTU;

	FOREACH(interface, doctor->status, "interfaces") {
		const struct link *link =
			inventory_link(&doctor->inventory, text_of(interface, "name"));

		if (link)
			needed = MAX(needed, MIN(link->mtu, INTERNET_MTU));
	}
	for_each_link(link, &doctor->inventory)
		inspect_link(doctor, link, needed);
}
