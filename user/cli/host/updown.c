/* `shunt host up` and `shunt host down`: from the command line to the setup that is wanted. */
#include <string.h>

#include "cli/host/change.h"
#include "cli/host/host.h"
#include "cli/output.h"
#include "wire.h"

static int apply(const struct cli *cli, const struct host *host, const struct setup *setup,
		 struct error *err)
{
	json_t *changes = json_array(), *change;
	int result = change_host(&host->machine, &host->record, setup, changes, err);
	size_t i;

	if (result)
		fail_within(err, "nothing was changed");
	else if (cli->json)
		print_json(json_pack("{sO}", "changes", changes));
	else if (!json_array_size(changes))
		print_line("nothing to change");
	else
		json_array_foreach(changes, i, change)
			print_line("%s", json_string_value(change));
	json_decref(changes);
	return result;
}

static int add_options(const struct setup *vips, int kind, struct words values, struct setup *asked,
		       struct error *err)
{
	for (size_t i = 0; i < values.count; i++) {
		struct rule rule;

		if (rule_parse(&vips->rules[0].vip, kind, values.items[i], &rule, err))
			return -1;
		for_each_rule(vip, vips) {
			rule.vip = vip->vip;
			setup_add(asked, &rule);
		}
	}
	return 0;
}

static int parse_request(struct words operands, const struct words *options, struct setup *asked,
			 struct error *err)
{
	struct setup vips = { 0 };
	int result = parse_vips(operands, &vips, err);

	setup_add_all(asked, &vips);
	for (int kind = 0; !result && kind < RULE_KINDS; kind++)
		result = add_options(&vips, kind, options[kind], asked, err);
	setup_free(&vips);
	return result;
}

static int add_interfaces_to(const struct machine *machine, const struct rule *prefix,
			     struct setup *setup, struct error *err)
{
	bool found = false;

	for_each_interface(interface, machine) {
		struct rule rule;

		if (!interface->ethernet || !routes_to(machine, interface, &prefix->prefix))
			continue;
		if (rule_parse(&prefix->vip, RULE_INTERFACE, interface->name, &rule, err))
			return -1;
		setup_add(setup, &rule);
		found = true;
	}
	if (found)
		return 0;
	return failf(err, "no Ethernet interface has a route to %s; add one, or give --interface",
		     rule_text(prefix).s);
}

/* Checks one of the rules asked for against the host, and adds to the setup what it implies. */
static int admit(const struct machine *machine, const struct rule *rule, const struct setup *asked,
		 struct setup *setup, struct error *err)
{
	const struct rule default_port = { rule->vip, RULE_GUE_PORT, .port = GUE_DEFAULT_PORT };
	const struct interface *interface;

	if (rule->kind == RULE_VIP) {
		interface = interface_with(machine, &rule->vip, true);
		if (!interface)
			return 0;
		return failf(
			err,
			"%s is an address of %s, where it would draw traffic away from the balancers; if it is the VIP, remove it there first",
			address_text(&rule->vip).s, interface->name);
	}
	if (rule->kind == RULE_INTERFACE) {
		interface = interface_named(machine, rule->interface);
		if (!interface)
			return failf(err, "there is no interface %s; `ip link` lists them",
				     rule->interface);
		if (!interface->ethernet)
			return failf(
				err,
				"%s is not Ethernet; give the interface that the balancers' packets come in on",
				rule->interface);
		return 0;
	}
	if (!setup_has(setup, &rule->vip, RULE_FROM))
		return failf(
			err,
			"--hops and --gue-port are for tunnels; give the balancers with --from");
	if (!setup_has(setup, &rule->vip, RULE_GUE_PORT))
		setup_add(setup, &default_port);
	if (rule->kind == RULE_GUE_PORT || setup_has(asked, &rule->vip, RULE_INTERFACE))
		return 0;
	return add_interfaces_to(machine, rule, setup, err);
}

static int bring_up(const struct cli *cli, const struct host *host, const struct setup *asked,
		    bool replace, struct error *err)
{
	struct setup setup = { 0 };
	int result = 0;

	for_each_rule(rule, &host->record.setup)
		if (!replace || !setup_has(asked, &rule->vip, RULE_VIP))
			setup_add(&setup, rule);
	setup_add_all(&setup, asked);
	for_each_rule(rule, asked)
		result = result ?: admit(&host->machine, rule, asked, &setup, err);
	result = result ?: apply(cli, host, &setup, err);
	setup_free(&setup);
	return result;
}

int host_up(const struct cli *cli, int argc, char **argv)
{
	struct words values[RULE_KINDS] = { 0 };
	bool replace = false;
	const struct option_spec options[] = {
		{ "from", "PREFIX", "take ipip, gre and gue from these balancers",
		  .list = &values[RULE_FROM] },
		{ "interface", "NAME", "where packets come in (default: by the routes)",
		  .list = &values[RULE_INTERFACE] },
		{ "gue-port", "PORT", "the service's gue-port (default: 6080)",
		  .list = &values[RULE_GUE_PORT] },
		{ "hops", "PREFIX", "the other backends, for second chance",
		  .list = &values[RULE_HOPS] },
		{ "replace", NULL, "forget the options given earlier for these VIPs",
		  .flag = &replace },
		{ 0 },
	};
	const struct usage usage = {
		"shunt host up",
		"VIP...",
		1,
		ANY_NUMBER,
		"Makes this host a backend: puts the VIPs on loopback, keeps them out of ARP and\n"
		"loosens rp_filter. That is all that forward: l2 needs. With --from it also\n"
		"takes packets for the VIPs out of the balancers' tunnels.\n\n"
		"Options may be repeated, and add to those of earlier runs. It lasts until\n"
		"`shunt host down` or the next boot.",
		options,
	};
	struct words operands = parse_arguments(&usage, argc, argv);
	struct setup asked = { 0 };
	struct host host = { 0 };
	int status = EXIT_DONE;
	struct error err;

	if (parse_request(operands, values, &asked, &err))
		status = usage_error(usage.path, "%s", err.text);
	else if (host_open(&host, true, &err) || bring_up(cli, &host, &asked, replace, &err))
		status = refuse("%s", err.text);
	host_close(&host);
	setup_free(&asked);
	return status;
}

static int take_down(const struct cli *cli, const struct host *host, const struct setup *vips,
		     struct error *err)
{
	struct setup setup = { 0 };
	int result;

	for_each_rule(rule, &host->record.setup)
		if (vips->count && !setup_has(vips, &rule->vip, RULE_VIP))
			setup_add(&setup, rule);
	result = apply(cli, host, &setup, err);
	setup_free(&setup);
	return result;
}

int host_down(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt host down",
		"[VIP...]",
		0,
		ANY_NUMBER,
		.about =
			"Undoes `shunt host up` for these VIPs, or for all. Settings that no VIP needs\n"
			"any more go back to what they were.",
	};
	struct setup vips = { 0 };
	struct host host = { 0 };
	int status = EXIT_DONE;
	struct error err;

	if (parse_vips(parse_arguments(&usage, argc, argv), &vips, &err))
		status = usage_error(usage.path, "%s", err.text);
	else if (host_open(&host, true, &err) || take_down(cli, &host, &vips, &err))
		status = refuse("%s", err.text);
	host_close(&host);
	setup_free(&vips);
	return status;
}
