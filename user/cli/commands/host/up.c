#include <stdlib.h>

#include "cli/commands/host/commands.h"

static int add_options(const struct setup *vips, int kind, struct words values, struct setup *asked,
		       struct messages *warnings, struct error *err)
{
	for (size_t i = 0; i < values.count; i++) {
		struct setup_rule rule;

		if (setup_rule_parse(&vips->rules[0].vip, kind, values.items[i], &rule, warnings,
				     err))
			return -1;
		for_each_rule(vip, vips) {
			rule.vip = vip->vip;
			setup_add(asked, &rule);
		}
	}
	return 0;
}

/* `options` has the values given for each kind of rule. */
static int parse_rules(struct words operands, const struct words *options, struct setup *asked,
		       struct messages *warnings, struct error *err)
{
	struct setup vips = { 0 };
	int result = parse_vips(operands, &vips, err);

	setup_add_all(asked, &vips);
	for (int kind = 0; !result && kind < SETUP_KINDS; kind++)
		result = add_options(&vips, kind, options[kind], asked, warnings, err);
	setup_free(&vips);
	return result;
}

int command_host_up(const struct cli *cli, int argc, char **argv)
{
	struct words values[SETUP_KINDS] = { 0 };
	bool replace = false;
	const struct option_spec options[] = {
		{ "from", "PREFIX", "take ipip, gre and gue from these balancers",
		  .list = &values[SETUP_FROM] },
		{ "interface", "NAME", "where packets come in (default: by the routes)",
		  .list = &values[SETUP_INTERFACE] },
		{ "gue-port", "PORT", "the service's gue-port (default: 6080)",
		  .list = &values[SETUP_GUE_PORT] },
		{ "hops", "PREFIX", "the other backends, for second chance",
		  .list = &values[SETUP_HOPS] },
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
	struct messages done = { 0 };
	struct error err;
	int result = parse_rules(operands, values, &asked, &host.warnings, &err), status;

	print_host_warnings(&host);
	status = result ? usage_error(usage.path, "%s", err.text) : open_host(&host, HOST_WRITE);
	if (status == EXIT_DONE) {
		result = host_up(&host, &asked, replace, &done, &err);
		status = report_steps(cli, &host, result, &done, &err);
	}
	host_close(&host);
	setup_free(&asked);
	for (int kind = 0; kind < SETUP_KINDS; kind++)
		free(values[kind].items);
	return status;
}
