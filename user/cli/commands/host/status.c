#include "cli/commands/host/commands.h"
#include "cli/output.h"
#include "host/exposure.h"
#include "host/program.h"
#include "host/tc.h"

/* Lists the links that run the program, and opens it: they all share one. */
static int list_interfaces(const struct inventory *inventory, json_t *list,
			   struct backend_program *program, struct error *err)
{
	for_each_link(link, inventory) {
		uint32_t id = tc_program_id(link->ifindex);

		if (!id)
			continue;
		if (!program->id && backend_program_open(id, program, err))
			return -1;
		json_array_append_new(
			list, json_pack("{sssI}", "name", link->name, "prog_id", (json_int_t)id));
	}
	return 0;
}

static json_t *counters_json(const struct host_counters *counters, bool drops)
{
	json_t *object = json_object();

	for (size_t i = 0; i < counters->count; i++)
		if (counters->all[i].is_drop == drops)
			json_object_set_new(object, counters->all[i].name,
					    json_integer(counters->all[i].packets));
	return object;
}

static bool has_program(const struct host *host, const char *interface)
{
	const struct link *link = inventory_link(&host->inventory, interface);

	return link && tc_program_id(link->ifindex);
}

static void print_vips(const struct host *host)
{
	static const char *const labels[SETUP_KINDS] = {
		[SETUP_FROM] = "from",
		[SETUP_HOPS] = "hops",
		[SETUP_GUE_PORT] = "gue port",
		[SETUP_INTERFACE] = "interface",
	};
	const struct setup *setup = &host->saved.setup;

	for_each_rule(rule, setup) {
		bool tunnels = setup_has(setup, &rule->vip, SETUP_FROM), missing = false;

		if (rule->kind == SETUP_VIP) {
			missing = !hiding_link(&host->inventory, &rule->vip);
			printf("%s%s%s  %s", style(STYLE_BOLD), address_text(&rule->vip).s,
			       style(STYLE_PLAIN), tunnels ? "l2, ipip, gre, gue" : "l2");
		} else {
			printf("  %-10s %s", labels[rule->kind], setup_rule_text(rule).s);
		}
		if (rule->kind == SETUP_INTERFACE && tunnels)
			missing = !has_program(host, rule->interface);
		if (missing)
			printf("  %sbroken; see `shunt host check`%s", style(STYLE_BAD),
			       style(STYLE_PLAIN));
		putchar('\n');
	}
}

static void print_counters(const struct host_counters *counters, bool drops)
{
	printf("\n%s%s%s\n", style(STYLE_BOLD), drops ? "drops" : "packets", style(STYLE_PLAIN));
	for (size_t i = 0; i < counters->count; i++) {
		const struct host_counter *counter = &counters->all[i];

		if (counter->is_drop == drops)
			printf("  %-14s %13ju  %s%s%s\n", counter->name,
			       (uintmax_t)counter->packets, style(STYLE_DIM), counter->meaning,
			       style(STYLE_PLAIN));
	}
}

static void print_status(const struct cli *cli, const struct host *host, json_t *interfaces,
			 const struct backend_program *program)
{
	struct host_counters counters;

	backend_program_read_counters(program, &counters);
	if (cli->json) {
		print_json(json_pack("{sosOsoso}", "vips", setup_to_json(&host->saved.setup),
				     "interfaces", interfaces, "packets",
				     counters_json(&counters, false), "drops",
				     counters_json(&counters, true)));
		return;
	}
	if (!host->saved.setup.count)
		print_line("this host has no VIP; `shunt host up VIP` makes it a backend");
	print_vips(host);
	if (program->id) {
		print_counters(&counters, false);
		print_counters(&counters, true);
	}
}

int command_host_status(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		.path = "shunt host status",
		.about =
			"Shows this backend's VIPs, and what became of the tunnel packets for them.",
	};
	struct backend_program program = { 0 };
	struct host host = { 0 };
	json_t *interfaces;
	struct error err;
	int status;

	parse_arguments(&usage, argc, argv);
	interfaces = json_array();
	status = open_host(&host, HOST_READ);
	if (status == EXIT_DONE && list_interfaces(&host.inventory, interfaces, &program, &err))
		status = refuse("%s", err.text);
	if (status == EXIT_DONE)
		print_status(cli, &host, interfaces, &program);
	json_decref(interfaces);
	backend_program_close(&program);
	host_close(&host);
	return status;
}
