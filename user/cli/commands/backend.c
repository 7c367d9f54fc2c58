#include "cli/answer.h"
#include "cli/drain_wait.h"
#include "cli/fields.h"
#include "cli/findings.h"
#include "cli/options.h"
#include "cli/output.h"
#include "util/base.h"

#define OPERANDS "SERVICE ADDR", 2, 2
#define NOT_GIVEN (-1)

/* With `backend` NULL, the request is for the service's list of backends. */
static struct request backend_request(enum api_method method, const char *service,
				      const char *backend, json_t *body)
{
	struct request request = { method, .path = "/v1/services" };

	request_segment(&request, service);
	request_segment(&request, "backends");
	if (backend)
		request_segment(&request, backend);
	if (body)
		request_json(&request, body);
	return request;
}

static int set_keys(const struct cli *cli, char **operands, json_t *keys)
{
	struct request request = backend_request(API_PATCH, operands[0], operands[1], keys);

	return print_answer(cli, &request, print_change);
}

static int backend_add(const struct cli *cli, int argc, char **argv)
{
	const char *name = NULL;
	bool drain = false;
	long weight = 1;
	const struct option_spec options[] = {
		{ "weight", "N", "0 to 65535; 1 by default", .number = &weight, .max = UINT16_MAX },
		{ "name", "NAME", "what places it in the table; its address by default",
		  .text = &name },
		{ "drain", NULL, "add it drained, to enable it later", .flag = &drain },
		{ 0 },
	};
	const struct usage usage = {
		"shunt backend add",
		OPERANDS,
		"Adds a backend. It gets its share of new flows, after its first passing probe\n"
		"if the service has a health check. Open connections stay where they are.",
		options,
	};
	char **operands = parse_arguments(&usage, argc, argv).items;

	require_utf8(usage.path, argv);

	json_t *body = json_pack("{ss si ss* sb}", "address", operands[1], "weight", (int)weight,
				 "name", name, "drain", drain);
	struct request request = backend_request(API_POST, operands[0], NULL, body);

	return print_answer(cli, &request, print_change);
}

static int backend_set(const struct cli *cli, int argc, char **argv)
{
	long weight = NOT_GIVEN;
	const struct option_spec options[] = {
		{ "weight", "N", "0 to 65535; 0 drains it", .number = &weight, .max = UINT16_MAX },
		{ 0 },
	};
	const struct usage usage = {
		"shunt backend set",
		OPERANDS,
		"Changes a backend's share of new flows. Open connections stay where they are.",
		options,
	};
	char **operands = parse_arguments(&usage, argc, argv).items;

	if (weight == NOT_GIVEN)
		return usage_error(usage.path, "nothing to set; give --weight N");
	return set_keys(cli, operands, json_pack("{si}", "weight", (int)weight));
}

static int backend_drain(const struct cli *cli, int argc, char **argv)
{
	const char *quiet = NULL, *timeout = NULL;
	struct drain_wait_options wait = { 0 };
	const struct option_spec options[] = {
		{ "wait", "T", "return once it has had no packet for T; 30s by default",
		  .text = &quiet, .implied = "30s" },
		{ "timeout", "T", "give up waiting after T, with exit status 1", .text = &timeout },
		{ "ignore-strays", NULL, "do not wait for flows that are seen only once",
		  .flag = &wait.ignore_strays },
		{ 0 },
	};
	const struct usage usage = {
		"shunt backend drain",
		OPERANDS,
		"Sends a backend no new connections. Open ones stay. While it waits, it shows\n"
		"which clients still send.",
		options,
	};
	char **operands = parse_arguments(&usage, argc, argv).items;

	if (!quiet && (timeout || wait.ignore_strays))
		return usage_error(usage.path, "--timeout and --ignore-strays need --wait");
	wait.service = operands[0];
	wait.backend = operands[1];
	wait.quiet_ms = quiet ? parse_time(usage.path, "--wait", quiet) : 0;
	wait.timeout_ms = timeout ? parse_time(usage.path, "--timeout", timeout) : 0;
	if (timeout && !wait.timeout_ms)
		return usage_error(usage.path,
				   "--timeout must be above 0; leave it out for no limit");

	int status = set_keys(cli, operands, json_pack("{sb}", "drain", true));

	return status || !quiet ? status : drain_wait(cli, &wait);
}

static int backend_enable(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt backend enable",
		OPERANDS,
		.about = "Ends a drain: the backend gets its share of new flows again.",
	};
	char **operands = parse_arguments(&usage, argc, argv).items;
	int status = set_keys(cli, operands, json_pack("{sb}", "drain", false));
	struct error err;
	json_t *backend =
		status ? NULL : api_backend_status(cli, operands[0], operands[1], 0, &err);

	if (json_object_size(backend) && !number_of(backend, "weight"))
		print_warning(
			"%s still has weight 0, and so gets no new flows; run: shunt backend set %s %s --weight 1",
			operands[1], shell_word(operands[0]).s, shell_word(operands[1]).s);
	json_decref(backend);
	return status;
}

static int backend_del(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt backend del",
		OPERANDS,
		.about =
			"Deletes a backend. Nothing more is sent to it, so its open connections break;\n"
			"'shunt backend drain --wait' lets them end first.",
	};
	char **operands = parse_arguments(&usage, argc, argv).items;
	struct request request = backend_request(API_DELETE, operands[0], operands[1], NULL);

	return print_answer(cli, &request, print_change);
}

int command_backend(const struct cli *cli, int argc, char **argv)
{
	static const struct command commands[] = {
		{ "add", backend_add, "SERVICE ADDR [--weight N]: add a backend" },
		{ "set", backend_set, "SERVICE ADDR --weight N: change its weight" },
		{ "drain", backend_drain,
		  "SERVICE ADDR [--wait[=T]]: no new connections; open ones stay" },
		{ "enable", backend_enable, "SERVICE ADDR: end a drain" },
		{ "del", backend_del, "SERVICE ADDR: send it nothing more" },
		{ 0 },
	};

	return run_command(cli, "shunt backend", commands, NULL, argc, argv);
}
