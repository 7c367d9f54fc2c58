#include <stdlib.h>

#include "cli/host/host.h"
#include "cli/output.h"
#include "util/base.h"

static const struct {
	const char *name;
	bool is_drop;
	const char *meaning;
} counters[COUNTER_COUNT] = {
#define X(id, name, is_drop, meaning) { name, is_drop, meaning },
	BACKEND_COUNTERS(X)
#undef X
};

/* Opens the program too: all interfaces share one. */
static int list_interfaces(const struct machine *machine, json_t *list, struct program *program,
			   struct error *err)
{
	for_each_interface(interface, machine) {
		uint32_t id = attached_program(interface->index);

		if (!id)
			continue;
		if (!program->id && program_open(id, program, err))
			return -1;
		json_array_append_new(list, json_pack("{sssI}", "name", interface->name, "prog_id",
						      (json_int_t)id));
	}
	return 0;
}

static json_t *counters_json(const struct program *program, bool drops)
{
	json_t *object = json_object();

	for (int i = 0; i < COUNTER_COUNT; i++)
		if (counters[i].is_drop == drops)
			json_object_set_new(object, counters[i].name,
					    json_integer(program_count(program, i)));
	return object;
}

static void print_vips(const struct host *host)
{
	static const char *const labels[RULE_KINDS] = {
		[RULE_FROM] = "from",
		[RULE_HOPS] = "hops",
		[RULE_GUE_PORT] = "gue port",
		[RULE_INTERFACE] = "interface",
	};
	const struct setup *setup = &host->record.setup;

	for_each_rule(rule, setup) {
		bool tunnels = setup_has(setup, &rule->vip, RULE_FROM), missing = false;

		if (rule->kind == RULE_VIP) {
			missing = !interface_with(&host->machine, &rule->vip, false);
			printf("%s%s%s  %s", style(STYLE_BOLD), address_text(&rule->vip).s,
			       style(STYLE_PLAIN), tunnels ? "l2, ipip, gre, gue" : "l2");
		} else {
			printf("  %-10s %s", labels[rule->kind], rule_text(rule).s);
		}
		if (rule->kind == RULE_INTERFACE && tunnels)
			missing = !attached_program((int)if_nametoindex(rule->interface));
		if (missing)
			printf("  %sbroken; see `shunt host check`%s", style(STYLE_BAD),
			       style(STYLE_PLAIN));
		putchar('\n');
	}
}

static void print_counters(const struct program *program, bool drops)
{
	printf("\n%s%s%s\n", style(STYLE_BOLD), drops ? "drops" : "packets", style(STYLE_PLAIN));
	for (int i = 0; i < COUNTER_COUNT; i++)
		if (counters[i].is_drop == drops)
			printf("  %-14s %13ju  %s%s%s\n", counters[i].name,
			       (uintmax_t)program_count(program, i), style(STYLE_DIM),
			       counters[i].meaning, style(STYLE_PLAIN));
}

static void print_status(const struct host *host, const struct program *program)
{
	if (!host->record.setup.count)
		print_line("this host has no VIP; `shunt host up VIP` makes it a backend");
	print_vips(host);
	if (program->id) {
		print_counters(program, false);
		print_counters(program, true);
	}
}

int host_status(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		.path = "shunt host status",
		.about =
			"Shows this backend's VIPs, and what became of the tunnel packets for them.",
	};
	struct program program = { 0 };
	struct host host = { 0 };
	int status = EXIT_DONE;
	json_t *interfaces;
	struct error err;

	parse_arguments(&usage, argc, argv);
	interfaces = json_array();
	if (host_open(&host, false, &err) ||
	    list_interfaces(&host.machine, interfaces, &program, &err))
		status = refuse("%s", err.text);
	else if (cli->json)
		print_json(json_pack("{sosOsoso}", "vips", setup_to_json(&host.record.setup),
				     "interfaces", interfaces, "packets",
				     counters_json(&program, false), "drops",
				     counters_json(&program, true)));
	else
		print_status(&host, &program);
	json_decref(interfaces);
	program_close(&program);
	host_close(&host);
	return status;
}
