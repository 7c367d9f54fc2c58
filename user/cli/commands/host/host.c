#include "cli/commands/host/commands.h"
#include "cli/output.h"

int parse_vips(struct words words, struct setup *vips, struct error *err)
{
	struct setup_rule rule = { .kind = SETUP_VIP };

	for (size_t i = 0; i < words.count; i++) {
		if (vip_parse(words.items[i], &rule.vip, err))
			return -1;
		setup_add(vips, &rule);
	}
	return 0;
}

void print_host_warnings(struct host *host)
{
	for (size_t i = 0; i < host->warnings.count; i++)
		print_warning("%s", host->warnings.lines[i]);
	messages_free(&host->warnings);
}

int open_host(struct host *host, enum host_access access)
{
	struct error err;
	int result = host_open(host, access, &err);

	print_host_warnings(host);
	return result ? refuse("%s", err.text) : EXIT_DONE;
}

static void print_steps(const struct cli *cli, const struct messages *done)
{
	if (cli->json) {
		json_t *steps = json_array();

		for (size_t i = 0; i < done->count; i++)
			json_array_append_new(steps, json_string(done->lines[i]));
		print_json(json_pack("{so}", "changes", steps));
		return;
	}
	if (!done->count)
		print_line("nothing to change");
	for (size_t i = 0; i < done->count; i++)
		print_line("%s", done->lines[i]);
}

int report_steps(const struct cli *cli, struct host *host, int result, struct messages *done,
		 const struct error *err)
{
	print_host_warnings(host);
	if (!result)
		print_steps(cli, done);
	messages_free(done);
	return result ? refuse("%s", err->text) : EXIT_DONE;
}

int command_host(const struct cli *cli, int argc, char **argv)
{
	static const struct command commands[] = {
		{ "status", command_host_status, "show the VIPs, the interfaces and the counters" },
		{ "up", command_host_up, "take traffic for VIPs" },
		{ "down", command_host_down, "undo that" },
		{ "check", command_host_check, "look for faults, and say how to cure them" },
		{ 0 },
	};

	return run_command(cli, "shunt host", commands, "status", argc, argv);
}
