#include "cli/answer.h"
#include "cli/options.h"
#include "cli/output.h"
#include "util/address.h"

/* The daemon validates the values, as it does a file's. A NULL is left out of the request. */
struct service_keys {
	const char *forward, *algorithm, *table_size, *hash, *idle_timeout, *max_load, *gue_port;
	const char *health, *health_port, *health_path, *fail_grace;
	bool no_handover, second_chance;
};

static json_t *pack_service(const char *name, const struct endpoint *vip, uint8_t protocol,
			    const struct service_keys *keys)
{
	json_t *health = NULL;

	if (keys->health)
		health = json_pack("{ss ss* ss*}", "type", keys->health, "port", keys->health_port,
				   "path", keys->health_path);
	return json_pack("{ss ss so ss ss* ss* ss* ss* ss* ss* ss* ss* so* so* so*}", "name", name,
			 "address", address_text(&vip->address).s, "port",
			 vip->port ? json_integer(vip->port) : json_string("any"), "protocol",
			 protocol_name(protocol), "forward", keys->forward, "algorithm",
			 keys->algorithm, "table-size", keys->table_size, "hash", keys->hash,
			 "idle-timeout", keys->idle_timeout, "max-load", keys->max_load, "gue-port",
			 keys->gue_port, "fail-grace", keys->fail_grace, "handover",
			 keys->no_handover ? json_false() : NULL, "second-chance",
			 keys->second_chance ? json_true() : NULL, "health", health);
}

static int service_add(const struct cli *cli, int argc, char **argv)
{
	struct service_keys keys = { 0 };
	const struct option_spec options[] = {
		{ "forward", "M", "l2 (the default), ipip, gue or gre", .text = &keys.forward },
		{ "algorithm", "A", "maglev (the default), or another of 'shunt hash'",
		  .text = &keys.algorithm },
		{ "table-size", "N", "slots; a prime, 65537 by default", .text = &keys.table_size },
		{ "hash", "H", "flow (the default), or source for the address alone",
		  .text = &keys.hash },
		{ "idle-timeout", "T", "15m for TCP and 30s for UDP by default",
		  .text = &keys.idle_timeout },
		{ "no-handover", NULL, "flows follow the table at once, as suits DNS",
		  .flag = &keys.no_handover },
		{ "max-load", "C", "bound a backend's load to C times its share",
		  .text = &keys.max_load },
		{ "gue-port", "N", "6080 by default", .text = &keys.gue_port },
		{ "second-chance", NULL, "with gue: name a slot's earlier owners in its packets",
		  .flag = &keys.second_chance },
		{ "health", "TYPE", "check the backends by tcp, http or https",
		  .text = &keys.health },
		{ "health-port", "N", "the service's port by default", .text = &keys.health_port },
		{ "health-path", "PATH", "for http and https", .text = &keys.health_path },
		{ "fail-grace", "T", "how long a failed backend keeps its flows; 0 by default",
		  .text = &keys.fail_grace },
		{ 0 },
	};
	const struct usage usage = {
		"shunt service add",
		"NAME ADDR:PORT/PROTO",
		2,
		2,
		"Adds a service with no backends. PORT may be 'any'; PROTO is tcp or udp.\n"
		"Further settings go in a file, for 'shunt apply'.\n\n"
		"  shunt service add web 198.51.100.1:80/tcp --forward ipip --health http\n"
		"  shunt service add dns '[2001:db8::1]:53/udp' --no-handover",
		options,
	};
	char **operands = parse_arguments(&usage, argc, argv).items;
	struct request request = { API_POST, .path = "/v1/services" };
	struct endpoint vip;
	struct error err;
	uint8_t protocol;

	require_utf8(usage.path, argv);
	if (endpoint_parse_service(operands[1], &vip, &protocol, &err))
		return usage_error(usage.path, "%s", err.text);
	if (!keys.health && (keys.health_port || keys.health_path))
		return usage_error(usage.path, "--health-port and --health-path need --health");
	request_json(&request, pack_service(operands[0], &vip, protocol, &keys));
	return print_answer(cli, &request, print_change);
}

static int service_del(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt service del",
		"NAME",
		1,
		1,
		.about = "Deletes a service and its backends. Its open connections break.",
	};
	struct request request = { API_DELETE, .path = "/v1/services" };

	request_segment(&request, parse_arguments(&usage, argc, argv).items[0]);
	return print_answer(cli, &request, print_change);
}

int command_service(const struct cli *cli, int argc, char **argv)
{
	static const struct command commands[] = {
		{ "add", service_add, "NAME ADDR:PORT/PROTO: add a service" },
		{ "del", service_del, "NAME: delete one" },
		{ 0 },
	};

	return run_command(cli, "shunt service", commands, NULL, argc, argv);
}
