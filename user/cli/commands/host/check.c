#include "cli/commands/host/commands.h"
#include "cli/findings.h"
#include "host/exposure.h"
#include "host/program.h"
#include "host/sysctl.h"
#include "host/tc.h"

#define ETHERNET_MTU 1500
#define IPV4_LEAST_MTU 576
#define IPV6_LEAST_MTU 1280
#define TUNNEL_ROOM 52 /* IPv6, UDP and GUE */

struct inspection {
	const struct host *host;
	const struct inventory *inventory;
	struct setup setup; /* of the VIPs that are being inspected */
	struct findings findings;
};

/* `shunt host up` with no options keeps the rules as they are, and repairs every VIP. */
static void cure_by_up(struct inspection *inspection, const struct address *vip)
{
	cure(&inspection->findings, "shunt host up %s", address_text(vip).s);
}

static void inspect_vip(struct inspection *inspection, const struct address *vip)
{
	const struct link *hidden = hiding_link(inspection->inventory, vip);
	const struct link *exposed = exposing_link(inspection->inventory, vip);
	struct address_text text = address_text(vip);

	if (exposed) {
		finding(&inspection->findings, FINDING_PROBLEM, "arp",
			"%s is an address of %s, so this host answers %s for it and draws its traffic away from the balancers",
			text.s, exposed->name,
			vip->family == AF_INET ? "ARP" : "neighbour discovery");
		cure(&inspection->findings, "ip address flush dev %s to %s",
		     shell_word(exposed->name).s, text.s);
	}
	if (!hidden) {
		finding(&inspection->findings, FINDING_PROBLEM, "vip",
			"the VIP %s is missing from loopback, so packets for it are dropped",
			text.s);
		cure_by_up(inspection, vip);
	} else if (!hidden->enabled) {
		finding(&inspection->findings, FINDING_PROBLEM, "vip",
			"the VIP %s is on %s, which is down", text.s, hidden->name);
		cure(&inspection->findings, "ip link set dev %s up", shell_word(hidden->name).s);
	}
	if (!setup_has(&inspection->setup, vip, SETUP_FROM)) {
		finding(&inspection->findings, FINDING_NOTE, "decapsulation",
			"%s has no decapsulation by Shunt. That suits forward: l2 and the kernel's own tunnel devices. Otherwise, name the balancers",
			text.s);
		cure(&inspection->findings, "shunt host up %s --from PREFIX", text.s);
	}
}

static void inspect_sysctl(struct inspection *inspection, enum sysctl_kind kind)
{
	static const char *const harm[SYSCTL_KINDS] = {
		[SYSCTL_ARP_IGNORE] =
			"answers ARP for the VIPs, which draws their traffic away from the balancers",
		[SYSCTL_ARP_ANNOUNCE] =
			"names the VIPs in its ARP requests, so neighbours send their traffic straight here",
		[SYSCTL_RP_FILTER] =
			"has a strict rp_filter, which drops packets from clients whose way back leads through another interface",
	};

	for_each_link(link, inspection->inventory) {
		struct sysctl own = sysctl_of(link->name, kind), all = sysctl_of("all", kind);
		const struct sysctl *culprit =
			kind != SYSCTL_RP_FILTER && sysctl_is_bad(&all) ? &all : &own;

		if (!sysctl_matters(&inspection->setup, inspection->inventory, link, kind) ||
		    !sysctl_is_bad(&own))
			continue;
		finding(&inspection->findings, FINDING_PROBLEM,
			kind == SYSCTL_RP_FILTER ? "rp_filter" : "arp", "%s %s", link->name,
			harm[kind]);
		cure(&inspection->findings, "sysctl -w %s=%d", shell_word(sysctl_name(culprit).s).s,
		     sysctl_good_value(kind));
		if (culprit == &all)
			return;
	}
}

/* A balancer sizes tunnel packets by its own link's MTU, and never learns of a smaller one here. */
static void inspect_mtu(struct inspection *inspection, const struct link *link)
{
	uint32_t least =
		setup_has_family(&inspection->setup, AF_INET6) ? IPV6_LEAST_MTU : IPV4_LEAST_MTU;

	if (link->mtu >= ETHERNET_MTU)
		return;
	if (link->mtu < least + TUNNEL_ROOM)
		finding(&inspection->findings, FINDING_PROBLEM, "mtu",
			"%s has an MTU of %u, which leaves no room for a tunnel around the %u bytes that clients may always send",
			link->name, link->mtu, least);
	else
		finding(&inspection->findings, FINDING_NOTE, "mtu",
			"%s has an MTU of %u. Full-sized tunnel packets are lost, unless the balancers' routes to this host have that MTU too",
			link->name, link->mtu);
	cure(&inspection->findings, "ip link set dev %s mtu %d", shell_word(link->name).s,
	     ETHERNET_MTU);
}

static void inspect_counter(struct inspection *inspection, uint64_t count, const char *what,
			    const char *option)
{
	if (!count)
		return;
	finding(&inspection->findings, FINDING_NOTE, "prefixes",
		"%ju tunnel packet%s %s outside --%s", (uintmax_t)count, count == 1 ? "" : "s",
		what, option);
	cure(&inspection->findings, "shunt host up VIP --%s PREFIX", option);
}

static void inspect_program(struct inspection *inspection, uint32_t id,
			    const struct setup_rule *rule)
{
	struct backend_program program = { 0 };
	struct host_counters counters;
	struct error err;

	if (backend_program_open(id, &program, &err)) {
		finding(&inspection->findings, FINDING_PROBLEM, "privileges", "%s", err.text);
		cure(&inspection->findings, "sudo shunt host check");
		return;
	}
	if (!backend_program_has_rules(&program, &inspection->host->saved.setup,
				       inspection->inventory)) {
		finding(&inspection->findings, FINDING_PROBLEM, "decapsulation",
			"the program on %s is out of date: it is from another version, or this host's addresses or routes have changed",
			rule->interface);
		cure_by_up(inspection, &rule->vip);
	}
	backend_program_read_counters(&program, &counters);
	inspect_counter(inspection, counters.unknown_source, "came from a sender", "from");
	inspect_counter(inspection, counters.unknown_hop, "named a hop", "hops");
	backend_program_close(&program);
}

/* Whether it is the first of the rules that expect tunnel packets on its interface. */
static bool introduces_interface(const struct setup *setup, const struct setup_rule *rule)
{
	const struct setup earlier = { setup->rules, rule - setup->rules };

	return rule->kind == SETUP_INTERFACE && setup_has(setup, &rule->vip, SETUP_FROM) &&
	       !setup_tunnels_on(&earlier, rule->interface);
}

static void inspect_tunnels(struct inspection *inspection)
{
	uint32_t inspected = 0;

	for_each_rule(rule, &inspection->setup) {
		const struct link *link = inventory_link(inspection->inventory, rule->interface);
		uint32_t id;

		if (!introduces_interface(&inspection->setup, rule))
			continue;
		if (!link) {
			finding(&inspection->findings, FINDING_PROBLEM, "decapsulation",
				"the interface %s, where tunnel packets are expected, is gone",
				rule->interface);
			cure(&inspection->findings, "shunt host up %s --replace --from PREFIX",
			     address_text(&rule->vip).s);
			continue;
		}
		inspect_mtu(inspection, link);
		id = tc_program_id(link->ifindex);
		if (!id) {
			finding(&inspection->findings, FINDING_PROBLEM, "decapsulation",
				"decapsulation is missing on %s, so tunnel packets are not unwrapped",
				link->name);
			cure_by_up(inspection, &rule->vip);
		} else if (id != inspected) {
			inspect_program(inspection, id, rule);
			inspected = id;
		}
	}
}

static int inspect_host(const struct cli *cli, const struct host *host, const struct setup *vips)
{
	struct inspection inspection = { .host = host, .inventory = &host->inventory };

	setup_add_all(&inspection.setup, vips);
	for_each_rule(rule, &host->saved.setup)
		if (!vips->count || setup_has(vips, &rule->vip, SETUP_VIP))
			setup_add(&inspection.setup, rule);
	if (!inspection.setup.count) {
		finding(&inspection.findings, FINDING_PROBLEM, "vip", "this host has no VIP");
		cure(&inspection.findings, "shunt host up VIP");
	}
	for_each_rule(rule, &inspection.setup)
		if (rule->kind == SETUP_VIP)
			inspect_vip(&inspection, &rule->vip);
	for (int kind = 0; kind < SYSCTL_KINDS; kind++)
		inspect_sysctl(&inspection, kind);
	inspect_tunnels(&inspection);
	setup_free(&inspection.setup);
	return report_findings(cli, &inspection.findings);
}

int command_host_check(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt host check",
		"[VIP...]",
		0,
		ANY_NUMBER,
		.about =
			"Looks for what would keep this backend from serving these VIPs, or all that\n"
			"`shunt host up` was given, and names the cure. It changes nothing. The exit\n"
			"status is 1 if there is a problem.",
	};
	struct setup vips = { 0 };
	struct host host = { 0 };
	struct error err;
	int status;

	if (parse_vips(parse_arguments(&usage, argc, argv), &vips, &err))
		status = usage_error(usage.path, "%s", err.text);
	else
		status = open_host(&host, HOST_READ);
	if (status == EXIT_DONE)
		status = inspect_host(cli, &host, &vips);
	host_close(&host);
	setup_free(&vips);
	return status;
}
