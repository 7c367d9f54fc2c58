#include "cli/answer.h"
#include "cli/options.h"

static int switch_node(const struct cli *cli, const struct usage *usage, int argc, char **argv)
{
	struct request request = { API_POST, .path = "/v1/node" };

	parse_arguments(usage, argc, argv);
	request_segment(&request, argv[0]);
	return print_answer(cli, &request, print_change);
}

static int node_drain(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt node drain",
		.about =
			"Withdraws every VIP's route, so that the routers move traffic to the other\n"
			"balancers. Packets that still arrive are forwarded. It lasts across restarts.",
	};

	return switch_node(cli, &usage, argc, argv);
}

static int node_enable(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt node enable",
		.about = "Ends a drain: announces each VIP that this balancer can serve.",
	};

	return switch_node(cli, &usage, argc, argv);
}

int command_node(const struct cli *cli, int argc, char **argv)
{
	static const struct command commands[] = {
		{ "drain", node_drain, "withdraw every VIP's route, for maintenance" },
		{ "enable", node_enable, "announce the VIPs again" },
		{ 0 },
	};

	return run_command(cli, "shunt node", commands, NULL, argc, argv);
}
