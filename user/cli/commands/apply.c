#include "cli/answer.h"
#include "cli/input.h"
#include "cli/options.h"
#include "cli/output.h"

static void print_staged(json_t *answer)
{
	print_planned_change(answer);
	print_line("staged; switch over with 'shunt stage commit'");
}

int command_apply(const struct cli *cli, int argc, char **argv)
{
	bool dry_run = false, force = false, stage = false;
	const struct option_spec options[] = {
		{ "dry-run", NULL, "print the differences, and change nothing", .flag = &dry_run },
		{ "force", NULL, "allow a new table size, hash or seed, which breaks flows",
		  .flag = &force },
		{ "stage", NULL, "only prepare it; see 'shunt stage --help'", .flag = &stage },
		{ 0 },
	};
	const struct usage usage = {
		"shunt apply",
		"FILE",
		1,
		1,
		"Makes the running config equal FILE, or stdin for '-'. Only what differs is\n"
		"changed, all or nothing. Prints the differences and the share of slots moved.",
		options,
	};
	const char *path = parse_arguments(&usage, argc, argv).items[0];
	struct request request = { API_PUT, .path = "/v1/config" };
	struct error err;

	request.body = read_input(path, &request.body_size, &err);
	if (!request.body)
		return refuse("%s", err.text);
	request_query(&request, "name", input_name(path));
	request_number(&request, "dry-run", dry_run);
	request_number(&request, "force", force);
	request_number(&request, "stage", stage);
	if (dry_run)
		return print_answer(cli, &request, print_planned_change);
	return print_answer(cli, &request, stage ? print_staged : print_change);
}
