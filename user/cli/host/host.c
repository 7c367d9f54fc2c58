#include "cli/host/host.h"

#include "cli/capability.h"

int host_open(struct host *host, bool to_change, struct error *err)
{
	if (to_change && !has_capability(CAP_NET_ADMIN))
		return failf(err, "changing the host needs CAP_NET_ADMIN; run this as root");
	if ((to_change && record_lock(err)) || machine_read(&host->machine, err))
		return -1;
	record_read(&host->machine, &host->record);
	return 0;
}

void host_close(struct host *host)
{
	record_free(&host->record);
	machine_free(&host->machine);
}

int parse_vips(struct words words, struct setup *vips, struct error *err)
{
	struct rule rule = { .kind = RULE_VIP };

	for (size_t i = 0; i < words.count; i++) {
		if (vip_parse(words.items[i], &rule.vip, err))
			return -1;
		setup_add(vips, &rule);
	}
	return 0;
}

int command_host(const struct cli *cli, int argc, char **argv)
{
	static const struct command commands[] = {
		{ "status", host_status, "show the VIPs, the interfaces and the counters" },
		{ "up", host_up, "take traffic for VIPs" },
		{ "down", host_down, "undo that" },
		{ "check", host_check, "look for faults, and say how to cure them" },
		{ 0 },
	};

	return run_command(cli, "shunt host", commands, "status", argc, argv);
}
