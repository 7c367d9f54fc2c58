#include <unistd.h>

#include "cli/answer.h"
#include "cli/fields.h"
#include "cli/input.h"
#include "cli/options.h"
#include "cli/output.h"

/* This only guards against endless input. The daemon has its own, lower limit. */
#define IMPORT_MAX_SIZE (1 << 30)
#define EXAMPLE "  ssh PEER shunt handover export | shunt handover import"

static int handover_export(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt handover export",
		.about =
			"Writes the handovers in progress to stdout, for a balancer that joins:\n\n" EXAMPLE,
	};
	struct request request = { API_GET, .path = "/v1/handover" };

	parse_arguments(&usage, argc, argv);
	return copy_answer(cli, &request);
}

static void print_imported(json_t *answer)
{
	long long services = number_of(answer, "services"), slots = number_of(answer, "slots"),
		  flows = number_of(answer, "flows");

	print_line("imported %lld slot%s and %lld flow%s of %lld service%s", slots, plural(slots),
		   flows, plural(flows), services, plural(services));
}

static int handover_import(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt handover import",
		.about =
			"Takes a peer's handovers from stdin. Run it before 'shunt node enable':\n\n" EXAMPLE,
	};
	struct request request = { API_PUT, .path = "/v1/handover" };
	struct error err;

	parse_arguments(&usage, argc, argv);
	if (isatty(STDIN_FILENO))
		return usage_error(usage.path, "pipe a peer's 'shunt handover export' into this");
	request.body = read_stdin(IMPORT_MAX_SIZE, &request.body_size, &err);
	if (!request.body)
		return refuse("%s", err.text);
	return print_answer(cli, &request, print_imported);
}

int command_handover(const struct cli *cli, int argc, char **argv)
{
	static const struct command commands[] = {
		{ "export", handover_export, "write the handovers in progress to stdout" },
		{ "import", handover_import, "take a peer's from stdin" },
		{ 0 },
	};

	return run_command(cli, "shunt handover", commands, NULL, argc, argv);
}
