/*
 * A backend that answers ARP or neighbour discovery for a VIP takes its traffic past the balancer.
 * We ask for each VIP on the links of its backends, and see whether one of them answers.
 */
#include <errno.h>
#include <netinet/icmp6.h>
#include <netinet/if_ether.h>
#include <netpacket/packet.h>
#include <poll.h>
#include <unistd.h>

#include "cli/commands/doctor/doctor.h"
#include "util/base.h"

/* A limit, since the questions are broadcast and every host on the link reads them. */
#define MAX_QUESTIONS 256
#define KEY_SIZE 96

enum {
	ARP,
	NDP
};

struct vip_survey {
	struct pollfd sockets[2];
	json_t *asked;	   /* "IFINDEX VIP": true */
	json_t *backends;  /* "VIP MAC": its status, until it has answered */
	json_t *conflicts; /* for each VIP, the backends that answered */
};

/* A solicitation or an advertisement, with its link-layer address option (RFC 4861). */
struct ndp_message {
	struct nd_neighbor_solicit body;
	struct nd_opt_hdr option;
	uint8_t mac[ETH_ALEN];
};

static void ask_by_arp(int fd, const struct link *link, const struct address *vip,
		       const struct address *source)
{
	struct sockaddr_ll all = { AF_PACKET, htons(ETH_P_ARP), link->ifindex,
				   .sll_halen = ETH_ALEN };
	struct ether_arp arp = { .ea_hdr = { htons(ARPHRD_ETHER), htons(ETH_P_IP), ETH_ALEN, 4,
					     htons(ARPOP_REQUEST) } };

	memset(all.sll_addr, 0xff, ETH_ALEN);
	memcpy(arp.arp_sha, link->mac, ETH_ALEN);
	memcpy(arp.arp_tpa, vip->bytes, 4);
	if (source->family == AF_INET)
		memcpy(arp.arp_spa, source->bytes, 4);
	sendto(fd, &arp, sizeof(arp), 0, (struct sockaddr *)&all, sizeof(all));
}

static void ask_by_ndp(int fd, const struct link *link, const struct address *vip)
{
	struct sockaddr_in6 group = { AF_INET6, .sin6_addr.s6_addr = { 0xff, 2, [11] = 1, 0xff },
				      .sin6_scope_id = link->ifindex };
	struct ndp_message message = { .body.nd_ns_type = ND_NEIGHBOR_SOLICIT,
				       .option = { ND_OPT_SOURCE_LINKADDR, 1 } };

	memcpy(&group.sin6_addr.s6_addr[13], &vip->bytes[13], 3);
	memcpy(&message.body.nd_ns_target, vip->bytes, 16);
	memcpy(message.mac, link->mac, ETH_ALEN);
	sendto(fd, &message, sizeof(message), 0, (struct sockaddr *)&group, sizeof(group));
}

static void ask_about(struct doctor *doctor, struct vip_survey *survey, json_t *service,
		      json_t *backend)
{
	json_t *hop = json_object_get(backend, "next_hop");
	struct address vip = address_of(service, "address"), source = address_of(hop, "source");
	struct address address = address_of(backend, "address");
	struct route_path path = net_path_to(&address);
	const struct link *link = inventory_link_by_index(&doctor->inventory, path.ifindex);
	char key[KEY_SIZE];

	/* A backend behind a gateway cannot hear the question; its hop's MAC is the gateway's. */
	if (!link || path.gateway.family || !*text_of(hop, "mac"))
		return;
	snprintf(key, sizeof(key), "%s %s", address_text(&vip).s, text_of(hop, "mac"));
	json_object_set(survey->backends, key, backend);
	snprintf(key, sizeof(key), "%d %s", link->ifindex, address_text(&vip).s);
	if (json_object_get(survey->asked, key) || json_object_size(survey->asked) >= MAX_QUESTIONS)
		return;
	json_object_set(survey->asked, key, json_true());
	if (vip.family == AF_INET)
		ask_by_arp(survey->sockets[ARP].fd, link, &vip, &source);
	else
		ask_by_ndp(survey->sockets[NDP].fd, link, &vip);
}

static void note_answer(struct vip_survey *survey, struct address vip, const uint8_t *mac)
{
	char key[KEY_SIZE];

	snprintf(key, sizeof(key), "%s %02x:%02x:%02x:%02x:%02x:%02x", address_text(&vip).s, mac[0],
		 mac[1], mac[2], mac[3], mac[4], mac[5]);
	if (json_object_get(survey->backends, key))
		add_to_group(survey->conflicts, address_text(&vip).s,
			     json_object_get(survey->backends, key));
	json_object_del(survey->backends, key);
}

static void listen_until(struct vip_survey *survey, uint64_t deadline)
{
	struct ndp_message ndp;
	struct ether_arp arp;

	for (uint64_t now; (now = now_ms()) < deadline;) {
		poll(survey->sockets, ARRAY_SIZE(survey->sockets), deadline - now);
		if (recv(survey->sockets[ARP].fd, &arp, sizeof(arp), MSG_DONTWAIT) == sizeof(arp) &&
		    arp.arp_op == htons(ARPOP_REPLY))
			note_answer(survey, address_from(AF_INET, arp.arp_spa), arp.arp_sha);
		if (recv(survey->sockets[NDP].fd, &ndp, sizeof(ndp), MSG_DONTWAIT) == sizeof(ndp) &&
		    ndp.body.nd_ns_type == ND_NEIGHBOR_ADVERT &&
		    ndp.option.nd_opt_type == ND_OPT_TARGET_LINKADDR)
			note_answer(survey, address_from(AF_INET6, &ndp.body.nd_ns_target),
				    ndp.mac);
	}
}

static void report_conflict(struct doctor *doctor, const char *vip, json_t *backends)
{
	/* An IPv6 answer means that the VIP is on a wrong link, which `host check` will name. */
	const char *verb = strchr(vip, ':') ? "check" : "up";

	problem(doctor, "vip_answered",
		"%s for the VIP %s is answered by %s, which lets traffic bypass the balancer; the VIP belongs on lo, and silent",
		strchr(vip, ':') ? "neighbour discovery (NDP)" : "ARP", vip,
		list_backends(backends).s);
	for (size_t i = 0; i < MIN(json_array_size(backends), NAMED_BACKENDS); i++)
		cure(&doctor->findings, "ssh %s shunt host %s %s",
		     text_of(json_array_get(backends, i), "address"), verb, vip);
}

void inspect_vip_conflicts(struct doctor *doctor, uint32_t listen_ms)
{
	struct vip_survey survey = { .asked = json_object(), json_object(), json_object() };
	int hops = 255; /* neighbour discovery with any other hop limit is ignored */
	json_t *backends;
	const char *vip;

	survey.sockets[NDP] =
		(struct pollfd){ socket(AF_INET6, SOCK_RAW | SOCK_CLOEXEC, IPPROTO_ICMPV6), POLLIN,
				 0 };
	survey.sockets[ARP] =
		(struct pollfd){ socket(AF_PACKET, SOCK_DGRAM | SOCK_CLOEXEC, htons(ETH_P_ARP)),
				 POLLIN, 0 };
	if (survey.sockets[ARP].fd < 0 && doctor->inventory.link_count) {
		note(doctor, "privileges",
		     "whether a backend answers ARP for a VIP was not checked: %s",
		     strerror(errno));
		cure(&doctor->findings, "sudo %s doctor", doctor->shunt_anywhere);
	} else if (doctor->inventory.link_count) {
		setsockopt(survey.sockets[NDP].fd, IPPROTO_IPV6, IPV6_MULTICAST_HOPS, &hops,
			   sizeof(hops));
		FOREACH(service, doctor->status, "services")
			FOREACH(backend, service, "backends")
				ask_about(doctor, &survey, service, backend);
	}
	listen_until(&survey, now_ms() + listen_ms);
	json_object_foreach(survey.conflicts, vip, backends)
		report_conflict(doctor, vip, backends);
	close(survey.sockets[ARP].fd);
	close(survey.sockets[NDP].fd);
	json_decref(survey.asked);
	json_decref(survey.backends);
	json_decref(survey.conflicts);
}
