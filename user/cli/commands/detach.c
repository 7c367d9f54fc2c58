#include "cli/answer.h"
#include "cli/fields.h"
#include "cli/options.h"
#include "cli/output.h"

static void print_detached(json_t *answer)
{
	FOREACH(name, answer, "detached")
		print_line("detached from %s", json_string_value(name) ?: "");
	if (!count_of(answer, "detached"))
		print_line("nothing was attached");
}

int command_detach(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt detach",
		.about =
			"Withdraws the VIPs' routes and takes the program off the interfaces, so that\n"
			"balancing stops. 'shunt apply' or a restart of shuntd attaches it again.",
	};
	struct request request = { API_POST, .path = "/v1/detach" };

	parse_arguments(&usage, argc, argv);
	return print_answer(cli, &request, print_detached);
}
