#include <string.h>

#include "cli/findings.h"
#include "cli/host/host.h"
#include "cli/host/settings.h"
#include "cli/output.h"

#define ETHERNET_MTU 1500
#define IPV4_LEAST_MTU 576
#define IPV6_LEAST_MTU 1280
#define TUNNEL_ROOM 52 /* IPv6, UDP and GUE */

struct check {
	const struct host *host;
	const struct machine *machine;
	struct setup setup; /* of the VIPs that are being checked */
	struct findings findings;
};

/* With no options it changes no rule, and mends all VIPs. */
static void cure_by_up(struct check *check, const struct address *vip)
{
	cure(&check->findings, "shunt host up %s", address_text(vip).s);
}

static void check_vip(struct check *check, const struct address *vip)
{
	const struct interface *hidden = interface_with(check->machine, vip, false);
	const struct interface *exposed = interface_with(check->machine, vip, true);
	struct address_text text = address_text(vip);

	if (exposed) {
		finding(&check->findings, FINDING_PROBLEM, "arp",
			"%s is an address of %s, so this host answers %s for it and draws its traffic away from the balancers",
			text.s, exposed->name,
			vip->family == AF_INET ? "ARP" : "neighbour discovery");
		cure(&check->findings, "ip address flush dev %s to %s", shell_word(exposed->name).s,
		     text.s);
	}
	if (!hidden) {
		finding(&check->findings, FINDING_PROBLEM, "vip",
			"the VIP %s is missing from loopback, so packets for it are dropped",
			text.s);
		cure_by_up(check, vip);
	} else if (!(hidden->flags & IFF_UP)) {
		finding(&check->findings, FINDING_PROBLEM, "vip",
			"the VIP %s is on %s, which is down", text.s, hidden->name);
		cure(&check->findings, "ip link set dev %s up", shell_word(hidden->name).s);
	}
	if (!setup_has(&check->setup, vip, RULE_FROM)) {
		finding(&check->findings, FINDING_NOTE, "decapsulation",
			"%s has no decapsulation by Shunt. That suits forward: l2 and the kernel's own tunnel devices. Otherwise, name the balancers",
			text.s);
		cure(&check->findings, "shunt host up %s --from PREFIX", text.s);
	}
}

static void check_setting(struct check *check, enum setting_kind kind)
{
	static const char *const harm[SETTING_KINDS] = {
		[ARP_IGNORE] =
			"answers ARP for the VIPs, which draws their traffic away from the balancers",
		[ARP_ANNOUNCE] =
			"names the VIPs in its ARP requests, so neighbours send their traffic straight here",
		[RP_FILTER] =
			"has a strict rp_filter, which drops packets from clients whose way back leads through another interface",
	};

	for_each_interface(interface, check->machine) {
		struct setting own = setting_of(interface->name, kind),
			       all = setting_of("all", kind);
		const struct setting *culprit =
			kind != RP_FILTER && setting_is_bad(&all) ? &all : &own;

		if (!setting_matters(&check->setup, check->machine, interface, kind) ||
		    !setting_is_bad(&own))
			continue;
		finding(&check->findings, FINDING_PROBLEM, kind == RP_FILTER ? "rp_filter" : "arp",
			"%s %s", interface->name, harm[kind]);
		cure(&check->findings, "sysctl -w %s=%d", shell_word(setting_name(culprit).s).s,
		     good_value(kind));
		if (culprit == &all)
			return;
	}
}

/* A balancer goes by its own link's MTU, and nothing tells it of a smaller one here. */
static void check_mtu(struct check *check, const struct interface *interface)
{
	uint32_t least =
		setup_has_family(&check->setup, AF_INET6) ? IPV6_LEAST_MTU : IPV4_LEAST_MTU;

	if (interface->mtu >= ETHERNET_MTU)
		return;
	if (interface->mtu < least + TUNNEL_ROOM)
		finding(&check->findings, FINDING_PROBLEM, "mtu",
			"%s has an MTU of %u, which leaves no room for a tunnel around the %u bytes that clients may always send",
			interface->name, interface->mtu, least);
	else
		finding(&check->findings, FINDING_NOTE, "mtu",
			"%s has an MTU of %u. Full-sized tunnel packets are lost, unless the balancers' routes to this host have that MTU too",
			interface->name, interface->mtu);
	cure(&check->findings, "ip link set dev %s mtu %d", shell_word(interface->name).s,
	     ETHERNET_MTU);
}

static void check_counter(struct check *check, const struct program *program,
			  enum backend_counter counter, const char *what, const char *option)
{
	uint64_t count = program_count(program, counter);

	if (!count)
		return;
	finding(&check->findings, FINDING_NOTE, "prefixes", "%ju tunnel packet%s %s outside --%s",
		(uintmax_t)count, count == 1 ? "" : "s", what, option);
	cure(&check->findings, "shunt host up VIP --%s PREFIX", option);
}

static void check_program(struct check *check, uint32_t id, const struct rule *rule)
{
	struct program program = { 0 };
	struct error err;

	if (program_open(id, &program, &err)) {
		finding(&check->findings, FINDING_PROBLEM, "privileges", "%s", err.text);
		cure(&check->findings, "sudo shunt host check");
		return;
	}
	if (!program_follows(&program, &check->host->record.setup, check->machine)) {
		finding(&check->findings, FINDING_PROBLEM, "decapsulation",
			"the program on %s is out of date: it is from another version, or this host's addresses or routes have changed",
			rule->interface);
		cure_by_up(check, &rule->vip);
	}
	check_counter(check, &program, COUNTER_UNKNOWN_SOURCE, "came from a sender", "from");
	check_counter(check, &program, COUNTER_UNKNOWN_HOP, "named a hop", "hops");
	program_close(&program);
}

/* Whether it is the first of the rules that expect tunnel packets on its interface. */
static bool introduces_interface(const struct setup *setup, const struct rule *rule)
{
	const struct setup earlier = { setup->rules, rule - setup->rules };

	return rule->kind == RULE_INTERFACE && setup_has(setup, &rule->vip, RULE_FROM) &&
	       !setup_tunnels_on(&earlier, rule->interface);
}

static void check_tunnels(struct check *check)
{
	uint32_t checked = 0;

	for_each_rule(rule, &check->setup) {
		const struct interface *interface =
			interface_named(check->machine, rule->interface);
		uint32_t id;

		if (!introduces_interface(&check->setup, rule))
			continue;
		if (!interface) {
			finding(&check->findings, FINDING_PROBLEM, "decapsulation",
				"the interface %s, where tunnel packets are expected, is gone",
				rule->interface);
			cure(&check->findings, "shunt host up %s --replace --from PREFIX",
			     address_text(&rule->vip).s);
			continue;
		}
		check_mtu(check, interface);
		id = attached_program(interface->index);
		if (!id) {
			finding(&check->findings, FINDING_PROBLEM, "decapsulation",
				"decapsulation is missing on %s, so tunnel packets are not unwrapped",
				interface->name);
			cure_by_up(check, &rule->vip);
		} else if (id != checked) {
			check_program(check, id, rule);
			checked = id;
		}
	}
}

static int run_checks(const struct cli *cli, const struct host *host, const struct setup *vips)
{
	struct check check = { .host = host, .machine = &host->machine };

	setup_add_all(&check.setup, vips);
	for_each_rule(rule, &host->record.setup)
		if (!vips->count || setup_has(vips, &rule->vip, RULE_VIP))
			setup_add(&check.setup, rule);
	if (!check.setup.count) {
		finding(&check.findings, FINDING_PROBLEM, "vip", "this host has no VIP");
		cure(&check.findings, "shunt host up VIP");
	}
	for_each_rule(rule, &check.setup)
		if (rule->kind == RULE_VIP)
			check_vip(&check, &rule->vip);
	for (int kind = 0; kind < SETTING_KINDS; kind++)
		check_setting(&check, kind);
	check_tunnels(&check);
	setup_free(&check.setup);
	return report_findings(cli, &check.findings);
}

int host_check(const struct cli *cli, int argc, char **argv)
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
	else if (host_open(&host, false, &err))
		status = refuse("%s", err.text);
	else
		status = run_checks(cli, &host, &vips);
	host_close(&host);
	setup_free(&vips);
	return status;
}
