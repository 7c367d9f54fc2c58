#include "cli/answer.h"
#include "cli/fields.h"
#include "cli/options.h"
#include "cli/output.h"

static void print_choice(json_t *answer)
{
	const char *backend = text_of(answer, "backend");

	print_line("%s (service %s, slot %lld%s)", *backend ? backend : "no backend",
		   text_of(answer, "service"), number_of(answer, "slot"),
		   flag_of(answer, "handover") ? ", in handover" : "");
}

int command_which(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt which",
		"SRC:PORT VIP:PORT/PROTO",
		2,
		2,
		.about =
			"Prints the backend that a new flow would reach. An open flow on a slot in\n"
			"handover may be on another.\n\n"
			"  shunt which 203.0.113.7:40112 198.51.100.1:80/tcp\n"
			"  shunt which '[2001:db8:c::7]:40112' '[2001:db8::1]:53/udp'",
	};
	char **operands = parse_arguments(&usage, argc, argv).items;
	struct request request = { API_GET, .path = "/v1/which" };
	struct endpoint endpoint;
	struct error err;
	uint8_t protocol;

	if (endpoint_parse(operands[0], &endpoint, &err) ||
	    endpoint_parse_service(operands[1], &endpoint, &protocol, &err))
		return usage_error(usage.path, "%s", err.text);
	request_query(&request, "source", operands[0]);
	request_query(&request, "destination", operands[1]);
	return print_answer(cli, &request, print_choice);
}
