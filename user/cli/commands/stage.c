#include "cli/answer.h"
#include "cli/options.h"
#include "cli/output.h"

static int stage_show(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt stage show",
		.about = "Prints the config that 'shunt apply --stage' prepared.",
	};

	parse_arguments(&usage, argc, argv);
	return show_config(cli, true);
}

static int stage_commit(const struct cli *cli, int argc, char **argv)
{
	bool force = false;
	const struct option_spec options[] = {
		{ "force", NULL, "as for 'shunt apply'", .flag = &force },
		{ 0 },
	};
	const struct usage usage = {
		"shunt stage commit",
		.about =
			"Switches to the staged config. In a fleet, first run 'shunt apply --stage' on\n"
			"every balancer, so that each knows the coming owners, and then this on each.",
		options,
	};
	struct request request = { API_POST, .path = "/v1/staged/commit" };

	parse_arguments(&usage, argc, argv);
	request_number(&request, "force", force);
	return print_answer(cli, &request, print_change);
}

static int stage_abort(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt stage abort",
		.about = "Forgets the staged config. The running one stays.",
	};
	struct request request = { API_DELETE, .path = "/v1/staged" };

	parse_arguments(&usage, argc, argv);
	return print_answer(cli, &request, print_change);
}

int command_stage(const struct cli *cli, int argc, char **argv)
{
	static const struct command commands[] = {
		{ "show", stage_show, "print the config that 'shunt apply --stage' prepared" },
		{ "commit", stage_commit, "switch to it, once every balancer has it staged" },
		{ "abort", stage_abort, "forget it" },
		{ 0 },
	};

	return run_command(cli, "shunt stage", commands, NULL, argc, argv);
}
