#include "cli/answer.h"
#include "cli/options.h"

int show_config(const struct cli *cli, bool staged)
{
	struct request request = { API_GET, .path = "/v1/config" };

	request_number(&request, "staged", staged);
	if (cli->json)
		return print_answer(cli, &request, NULL);
	request_query(&request, "format", "yaml");
	return copy_answer(cli, &request);
}

int command_config(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt config",
		.about =
			"Prints the running config, fit for 'shunt apply' and for shuntd's --config.",
	};

	parse_arguments(&usage, argc, argv);
	return show_config(cli, false);
}
