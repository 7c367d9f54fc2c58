#include <stdlib.h>

#include "cli/input.h"
#include "cli/options.h"
#include "cli/output.h"
#include "config/config.h"

int command_check(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt check",
		"FILE",
		1,
		1,
		.about =
			"Checks a config file, or stdin for '-'. Needs no daemon and no root, and does\n"
			"not look at this machine's interfaces.",
	};
	const char *path = parse_arguments(&usage, argc, argv).items[0];
	size_t size, backends = 0;
	struct error err;
	char *text = read_input(path, &size, &err);
	struct config *config = text ? config_parse(text, size, input_name(path), &err) : NULL;

	free(text);
	if (!config)
		return refuse("%s", err.text);

	size_t services = config->service_count;

	for (size_t i = 0; i < services; i++)
		backends += config->services[i]->backend_count;
	config_free(config);
	if (cli->json)
		return print_json(json_pack("{sb sI sI}", "ok", true, "services",
					    (json_int_t)services, "backends",
					    (json_int_t)backends));
	print_line("%s: ok, %zu service%s and %zu backend%s", input_name(path), services,
		   plural(services), backends, plural(backends));
	return EXIT_DONE;
}
