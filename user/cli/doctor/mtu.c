/* Whether a client's largest packet still fits once the tunnel's headers are on it. */
#include "cli/doctor/doctor.h"
#include "util/base.h"

#define INTERNET_MTU 1500
#define IPV6_MIN_MTU 1280

/* The worst case among the backends behind one device. */
struct squeeze {
	json_t *service, *backend;
	long long room; /* for the client's packet */
	long long most_overhead;
};

static bool starves_ipv6(json_t *service, long long room)
{
	return room < IPV6_MIN_MTU && address_of(service, "address").family == AF_INET6;
}

static struct squeeze find_squeeze(json_t *status, const char *device, long long needed)
{
	struct squeeze worst = { .room = needed };

	FOREACH(service, status, "services")
		FOREACH(backend, service, "backends") {
			json_t *hop = json_object_get(backend, "next_hop");
			long long overhead = number_of(service, "tunnel_overhead"),
				  room = number_of(hop, "mtu") - overhead;
			int graver = starves_ipv6(service, room) -
				     starves_ipv6(worst.service, worst.room);

			if (!text_is(hop, "interface", device))
				continue;
			worst.most_overhead = MAX(worst.most_overhead, overhead);
			if (graver > 0 || (!graver && room < worst.room))
				worst = (struct squeeze){ service, backend, room,
							  worst.most_overhead };
		}
	return worst;
}

static void cure_squeeze(struct doctor *doctor, const struct device *device,
			 const struct squeeze *squeeze, long long wanted)
{
	struct address backend = address_of(squeeze->backend, "address");
	struct way way = way_to(&doctor->netlink, &backend);
	const struct device *routed = device_at(&doctor->devices, way.ifindex) ?: device;
	json_t *hop = json_object_get(squeeze->backend, "next_hop");

	/* From the bottom up, as a VLAN can be no wider than the device under it. */
	const struct device *stack[] = { device,
					 !strcmp(routed->kind, "vlan")
						 ? device_at(&doctor->devices, routed->link)
						 : NULL,
					 routed };

	for (size_t i = 0; i < ARRAY_SIZE(stack); i++)
		if (stack[i] && (!i || stack[i] != device) && stack[i]->mtu < wanted)
			cure_here(doctor, "ip link set dev %s mtu %lld",
				  shell_word(stack[i]->name).s, wanted);
	/* The route has an MTU of its own. */
	if (number_of(hop, "mtu") < routed->mtu)
		cure_here(doctor, "ip route replace %s%s%s dev %s mtu %lld",
			  address_text(&backend).s, way.gateway.family ? " via " : "",
			  way.gateway.family ? address_text(&way.gateway).s : "",
			  shell_word(routed->name).s, wanted);
}

static void check_device(struct doctor *doctor, const struct device *device, long long needed)
{
	long long dropped = number_of(json_object_get(doctor->status, "drops"), "too_big");
	struct squeeze squeeze = find_squeeze(doctor->status, device->name, needed);
	bool starved = starves_ipv6(squeeze.service, squeeze.room);
	char effect[96] = "larger ones cost their sender a round trip";

	if (!squeeze.service)
		return;
	if (starved)
		snprintf(effect, sizeof(effect), "IPv6 senders cannot go below %d", IPV6_MIN_MTU);
	else if (dropped)
		snprintf(effect, sizeof(effect), "too_big drops so far: %lld", dropped);
	finding(&doctor->findings, starved || dropped ? FINDING_PROBLEM : FINDING_NOTE, "mtu",
		"through %s, service %s has room for packets of %lld bytes, not %lld; %s. Raise the MTU on the backends and switches, and then here",
		device->name, text_of(squeeze.service, "name"), squeeze.room, needed, effect);
	cure_squeeze(doctor, device, &squeeze, needed + squeeze.most_overhead);
}

void check_mtu(struct doctor *doctor)
{
	/* Clients do not send more just because our own link was made wider for the tunnel. */
	long long needed = IPV6_MIN_MTU;

	FOREACH(interface, doctor->status, "interfaces") {
		const struct device *device =
			device_named(&doctor->devices, text_of(interface, "name"));

		if (device)
			needed = MAX(needed, MIN(device->mtu, INTERNET_MTU));
	}
	for (size_t i = 0; i < doctor->devices.count; i++)
		check_device(doctor, &doctor->devices.all[i], needed);
}
