#include "cli/commands/doctor/doctor.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <sys/utsname.h>

#include "cli/options.h"
#include "cli/output.h"
#include "cli/rates.h"
#include "drop.h"
#include "util/base.h"
#include "util/capability.h"

#define OLDEST_KERNEL "6.1"
/* How long to listen for answers about the VIPs. Drop rates are measured over that time too. */
#define WATCH_MS 500

static void inspect_kernel(struct doctor *doctor)
{
	FILE *jit = fopen("/proc/sys/net/core/bpf_jit_enable", "re");
	struct utsname system;

	if (!uname(&system) && strverscmp(system.release, OLDEST_KERNEL) < 0) {
		problem(doctor, "kernel",
			"this is Linux %s, and Shunt needs " OLDEST_KERNEL " or later",
			system.release);
		cure(&doctor->findings, "apt install linux-image-generic && reboot");
	}
	if (jit && fgetc(jit) == '0') {
		problem(doctor, "kernel",
			"the BPF JIT compiler is off, so the program is slow or refused");
		cure(&doctor->findings, "sysctl -w net.core.bpf_jit_enable=1");
	}
	if (jit)
		fclose(jit);
}

static void report_no_daemon(struct doctor *doctor, int os_error, const struct error *err)
{
	bool denied = os_error == EACCES || os_error == EPERM;

	problem(doctor, denied ? "privileges" : "daemon", "%s", err->text);
	if (denied) {
		cure(&doctor->findings, "sudo %s doctor", doctor->shunt_anywhere);
		return;
	}
	cure(&doctor->findings, "systemctl restart shuntd");
	if (has_capability(CAP_NET_ADMIN) &&
	    (has_capability(CAP_BPF) || has_capability(CAP_SYS_ADMIN)))
		return;
	problem(doctor, "privileges",
		"this user lacks CAP_NET_ADMIN or CAP_BPF, so shuntd cannot run as it; use root");
	cure(&doctor->findings, "sudo systemctl restart shuntd");
}

/* Program ids are unique in the machine, so they show whether these are the daemon's links. */
static bool sees_daemons_links(const struct doctor *doctor)
{
	FOREACH(interface, doctor->status, "interfaces") {
		const struct link *link =
			inventory_link(&doctor->inventory, text_of(interface, "name"));

		if (number_of(interface, "prog_id") &&
		    (!link || link->xdp.program_id != number_of(interface, "prog_id")))
			return false;
	}
	return true;
}

static void enter_daemons_netns(struct doctor *doctor, pid_t daemon)
{
	bool found = !netns_of_process(daemon, &doctor->netns) ||
		     !netns_of_process(getpid(), &doctor->netns);

	if (found && !netns_enter(&doctor->netns) &&
	    !inventory_read(&doctor->inventory, INVENTORY_LINKS) && sees_daemons_links(doctor))
		return;
	inventory_free(&doctor->inventory);
	problem(doctor, "privileges",
		"shuntd's interfaces cannot be seen from here, and were not checked; run this as root in its network namespace");
	cure(&doctor->findings, "sudo nsenter --net --target \"$(pidof -s shuntd)\" %s doctor",
	     doctor->shunt_anywhere);
}

static void inspect_node(struct doctor *doctor)
{
	json_t *flows = json_object_get(doctor->status, "flows");

	if (text_is(doctor->status, "node", "drained")) {
		note(doctor, "node", "this balancer is drained, so it announces no VIP");
		cure_with_shunt(doctor, "node enable");
	}
	if (flag_of(doctor->status, "staged")) {
		note(doctor, "staged", "a config is staged, and not yet in force");
		cure_with_shunt(doctor, "stage commit");
	}
	if (number_of(flows, "overflows")) {
		note(doctor, "flows",
		     "%lld new flows have found the flow table full, which delays a handover; raise flow-capacity above %lld in the config",
		     number_of(flows, "overflows"), number_of(flows, "capacity"));
		cure_with_shunt(doctor, "apply " CONFIG_PATH);
	}
}

static void inspect_drops(struct doctor *doctor)
{
	static const struct {
		const char *name, *meaning;
	} reasons[DROP_COUNT] = {
#define X(id, name, meaning) [DROP_##id] = { name, meaning },
		DROP_REASONS(X)
#undef X
	};
	json_t *rates = json_object_get(doctor->status, "drops_per_second");

	for (int i = DROP_NONE + 1; i < DROP_COUNT; i++) {
		double rate = ceil(real_of(rates, reasons[i].name));
		/* Senders cause the other drops, and a public address always has some. */
		bool ours = i == DROP_NO_BACKEND || i == DROP_NO_NEXT_HOP || i == DROP_TOO_BIG ||
			    i == DROP_NO_HEADROOM;

		if (rate <= 0)
			continue;
		finding(&doctor->findings, ours ? FINDING_PROBLEM : FINDING_NOTE, "drops",
			"%.0f packets a second are being dropped as %s: %s", rate, reasons[i].name,
			reasons[i].meaning);
		cure_with_shunt(doctor, "trace drops --count 10");
	}
}

static void examine(struct doctor *doctor, const struct cli *cli)
{
	struct status_reading reading = { 0 };
	struct error err;

	if (take_reading(cli, NULL, &reading, &err)) {
		report_no_daemon(doctor, reading.os_error, &err);
		return;
	}
	doctor->status = reading.status;
	enter_daemons_netns(doctor, reading.daemon);
	inspect_links(doctor);
	inspect_services(doctor);
	inspect_mtu(doctor);
	inspect_node(doctor);
	inspect_vip_conflicts(doctor, WATCH_MS);
	if (take_reading(cli, NULL, &reading, &err))
		report_no_daemon(doctor, reading.os_error, &err);
	doctor->status = reading.status;
	inspect_drops(doctor);
}

int command_doctor(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt doctor",
		.about =
			"Looks for what keeps this balancer from forwarding, and gives a command for each\n"
			"finding. It changes nothing. Exits with 1 if there is a problem; notes do not\n"
			"count. On a backend, use 'shunt host check'.",
	};
	struct doctor doctor = { .netns.fd = -1 };

	parse_arguments(&usage, argc, argv);
	doctor.shunt_anywhere = !strcmp(cli->socket, DEFAULT_SOCKET)
					? xstrdup("shunt")
					: xasprintf("shunt --socket %s", shell_word(cli->socket).s);
	doctor.shunt = !strcmp(cli->socket, getenv("SHUNT_SOCKET") ?: "") ? "shunt"
									  : doctor.shunt_anywhere;
	inspect_kernel(&doctor);
	examine(&doctor, cli);
	json_decref(doctor.status);
	inventory_free(&doctor.inventory);
	free(doctor.shunt_anywhere);
	return report_findings(cli, &doctor.findings);
}
