#include <stdlib.h>
#include <string.h>

#include "cli/options.h"
#include "cli/output.h"

static int command_version(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = { .path = "shunt --version", .about = "Prints the version." };

	parse_arguments(&usage, argc, argv);
	if (cli->json)
		return print_json(json_pack("{ss}", "version", SHUNT_VERSION));
	print_line("shunt " SHUNT_VERSION);
	return EXIT_DONE;
}

static const struct command commands[] = {
	{ "status", command_status, "interfaces, services, backends and drops" },
	{ "service", command_service, "add or delete a service" },
	{ "backend", command_backend, "add, weight, drain, enable or delete a backend" },
	{ "apply", command_apply, "make the running config equal a file" },
	{ "check", command_check, "check a config file, without a daemon" },
	{ "config", command_config, "print the running config" },
	{ "which", command_which, "the backend that a new flow would reach" },
	{ "table", command_table, "the backend of each slot of a service" },
	{ "top", command_top, "rates, health, handovers and drops, live" },
	{ "trace", command_trace, "what happens to each packet" },
	{ "doctor", command_doctor, "find what keeps this balancer from forwarding" },
	{ "node", command_node, "withdraw or announce this balancer's VIPs" },
	{ "stage", command_stage, "finish a change that a whole fleet makes" },
	{ "handover", command_handover, "copy handovers in progress to a balancer that joins" },
	{ "detach", command_detach, "take the program off the interfaces" },
	{ "hash", command_hash, "consistent hashing of any keys, without a daemon" },
	{ "host", command_host, "set this machine up as a backend" },
	{ "--version", command_version, "print the version" },
	{ 0 },
};

/* Takes --socket and --json out of argv, and returns what is left of argc. */
static int take_global_options(struct cli *cli, int argc, char **argv)
{
	int kept = 1, i;

	for (i = 1; i < argc && strcmp(argv[i], "--") != 0; i++) {
		if (!strcmp(argv[i], "--json"))
			cli->json = true;
		else if (!strncmp(argv[i], "--socket=", strlen("--socket=")))
			cli->socket = argv[i] + strlen("--socket=");
		else if (!strcmp(argv[i], "--socket"))
			cli->socket = argv[++i];
		else
			argv[kept++] = argv[i];
	}
	while (i < argc)
		argv[kept++] = argv[i++];
	argv[kept] = NULL;
	return kept;
}

int main(int argc, char **argv)
{
	const char *socket = getenv("SHUNT_SOCKET");
	struct cli cli = { .socket = socket && *socket ? socket : DEFAULT_SOCKET };

	argc = take_global_options(&cli, argc, argv);
	if (!cli.socket || !*cli.socket)
		return usage_error("shunt", "--socket needs a value");
	return finish_output(run_command(&cli, "shunt", commands, "status", argc, argv));
}
