#include <stdlib.h>
#include <unistd.h>

#include "cli/answer.h"
#include "cli/fields.h"
#include "cli/findings.h"
#include "cli/options.h"
#include "cli/output.h"
#include "config/duration.h"
#include "util/base.h"

#define OPERANDS "SERVICE ADDR", 2, 2
#define POLL_MS 250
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

/* The status of a backend, given by address or name: an empty object if it is gone. */
static json_t *fetch_backend(const struct cli *cli, char **operands, struct error *err)
{
	json_t *status = api_status(cli, operands[0], err), *found = NULL;
	struct address address;

	if (!status)
		return NULL;

	bool by_address = !address_parse(operands[1], &address, err);

	FOREACH(service, status, "services")
		FOREACH(backend, service, "backends")
			if (by_address ? text_is(backend, "address", address_text(&address).s)
				       : text_is(backend, "name", operands[1]))
				found = backend;
	found = json_incref(found) ?: json_object();
	json_decref(status);
	return found;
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

/* Quiet counts from when a new value was seen, so the wait is never too short. */
static int wait_for_quiet(const struct cli *cli, char **operands, uint32_t quiet_ms)
{
	long long last_count = -1;
	uint64_t quiet_since = 0;
	struct error err;

	for (;;) {
		uint64_t asked = now_ms();
		json_t *backend = fetch_backend(cli, operands, &err);

		if (!backend)
			return refuse("stopped waiting: %s", err.text);

		long long count = number_of(backend, "packets");
		bool enabled = text_is(backend, "state", "up");

		json_decref(backend);
		if (enabled)
			return refuse("stopped waiting: %s was enabled again", operands[1]);
		if (count != last_count)
			quiet_since = now_ms();
		else if (asked >= quiet_since + quiet_ms)
			return EXIT_DONE;
		last_count = count;
		usleep(1000 * MIN(POLL_MS, quiet_ms));
	}
}

static int backend_drain(const struct cli *cli, int argc, char **argv)
{
	const char *wait = NULL;
	const struct option_spec options[] = {
		{ "wait", "T", "return once it has had no packet for T; 30s by default",
		  .text = &wait, .implied = "30s" },
		{ 0 },
	};
	const struct usage usage = {
		"shunt backend drain",
		OPERANDS,
		"Sends a backend no new connections. Open ones stay.",
		options,
	};
	char **operands = parse_arguments(&usage, argc, argv).items;
	uint32_t quiet_ms = wait ? parse_time(usage.path, "--wait", wait) : 0;
	int status = set_keys(cli, operands, json_pack("{sb}", "drain", true));

	if (status || !wait)
		return status;
	if (!cli->json)
		print_line("waiting until %s has had no packet for %s", operands[1],
			   duration_text(quiet_ms).s);
	flush_output();
	return wait_for_quiet(cli, operands, quiet_ms);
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
	json_t *backend = status ? NULL : fetch_backend(cli, operands, &err);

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
