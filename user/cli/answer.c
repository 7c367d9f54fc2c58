#include "cli/answer.h"

#include <stdlib.h>

#include "cli/fields.h"
#include "cli/output.h"

int print_answer(const struct cli *cli, struct request *request, void (*print)(json_t *answer))
{
	struct error err;
	json_t *answer = api_call_json(cli, request, &err);

	if (!answer)
		return refuse("%s", err.text);
	if (cli->json)
		return print_json(answer);
	print(answer);
	json_decref(answer);
	return EXIT_DONE;
}

int copy_answer(const struct cli *cli, struct request *request)
{
	struct error err;
	char *body = api_call(cli, request, &err);

	if (!body)
		return refuse("%s", err.text);
	fwrite(body, 1, request->answer_size, stdout);
	free(body);
	return EXIT_DONE;
}

static void print_differences(json_t *answer, const char *verb)
{
	FOREACH(change, answer, "changes")
		print_line("%s", json_string_value(change) ?: "");
	if (!count_of(answer, "changes"))
		print_line("nothing to change");
	FOREACH(moved, answer, "moved")
		if (number_of(moved, "slots"))
			print_line("service %s: %.1f%% of slots %s (%lld)",
				   text_of(moved, "service"), 100 * real_of(moved, "share"), verb,
				   number_of(moved, "slots"));
	FOREACH(warning, answer, "warnings")
		print_warning("%s", json_string_value(warning) ?: "");
}

void print_change(json_t *answer)
{
	print_differences(answer, "moved");
}

void print_planned_change(json_t *answer)
{
	print_differences(answer, "would move");
}
