#include "cli/doctor/doctor.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <sys/utsname.h>

#include "cli/capability.h"
#include "cli/options.h"
#include "cli/output.h"
#include "cli/rates.h"
#include "drop.h"
#include "util/base.h"

#define OLDEST_KERNEL "6.1"
#define WATCH_MS 500

static void check_kernel(struct doctor *doctor)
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

/* Program ids are unique in the machine, so they show whether these are the daemon's devices. */
static bool sees_daemons_devices(const struct doctor *doctor)
{
	FOREACH(interface, doctor->status, "interfaces") {
		const struct device *device =
			device_named(&doctor->devices, text_of(interface, "name"));

		if (number_of(interface, "prog_id") &&
		    (!device || device->prog_id != number_of(interface, "prog_id")))
			return false;
	}
	return true;
}

static void join_daemon(struct doctor *doctor, pid_t daemon)
{
	bool found = !place_of_process(daemon, &doctor->here) ||
		     !place_of_process(getpid(), &doctor->here);

	if (found && !place_enter(&doctor->here) && !netlink_open(&doctor->netlink) &&
	    !devices_read(&doctor->devices) && sees_daemons_devices(doctor))
		return;
	doctor->devices.count = 0;
	problem(doctor, "privileges",
		"shuntd's interfaces cannot be seen from here, and were not checked; run this as root in its network namespace");
	cure(&doctor->findings, "sudo nsenter --net --target \"$(pidof -s shuntd)\" %s doctor",
	     doctor->shunt_anywhere);
}

static void check_node(struct doctor *doctor)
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

static void check_drops(struct doctor *doctor)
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
		/* The others are the sender's doing, and a public address always gets some. */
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
	struct sample sample = { 0 };
	struct error err;

	if (take_sample(cli, NULL, &sample, &err)) {
		report_no_daemon(doctor, sample.os_error, &err);
		return;
	}
	doctor->status = sample.status;
	join_daemon(doctor, sample.daemon);
	check_interfaces(doctor);
	check_services(doctor);
	check_mtu(doctor);
	check_node(doctor);
	check_rivals(doctor, WATCH_MS);
	if (take_sample(cli, NULL, &sample, &err))
		report_no_daemon(doctor, sample.os_error, &err);
	doctor->status = sample.status;
	check_drops(doctor);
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
	struct doctor doctor = { .here.fd = -1 };

	parse_arguments(&usage, argc, argv);
	doctor.shunt_anywhere = !strcmp(cli->socket, DEFAULT_SOCKET)
					? xstrdup("shunt")
					: xasprintf("shunt --socket %s", shell_word(cli->socket).s);
	doctor.shunt = !strcmp(cli->socket, getenv("SHUNT_SOCKET") ?: "") ? "shunt"
									  : doctor.shunt_anywhere;
	check_kernel(&doctor);
	examine(&doctor, cli);
	json_decref(doctor.status);
	netlink_close(&doctor.netlink);
	free(doctor.devices.all);
	free(doctor.shunt_anywhere);
	return report_findings(cli, &doctor.findings);
}
