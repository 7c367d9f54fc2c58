#include "cli/answer.h"
#include "cli/fields.h"
#include "cli/options.h"

static void print_slots(json_t *table)
{
	FOREACH(slot, table, "slots")
		printf("%zu\t%s\n", slot_index, json_string_value(slot) ?: "-");
}

int command_table(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt table",
		"SERVICE",
		1,
		1,
		.about =
			"Prints SLOT<tab>BACKEND for each slot: where new flows go, or '-' for nowhere.",
	};
	struct request request = { API_GET, .path = "/v1/services" };

	request_segment(&request, parse_arguments(&usage, argc, argv).items[0]);
	request_segment(&request, "table");
	return print_answer(cli, &request, print_slots);
}
