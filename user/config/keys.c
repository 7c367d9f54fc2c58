#include "config/keys.h"

#include <string.h>

#define SECOND 1000
#define MINUTE (60 * SECOND)
#define DAY (24 * 60 * MINUTE)

#define KEY(text, of_kind) .name = (text), .kind = &kind_##of_kind
#define FIELD(type, field) .offset = offsetof(type, field), .size = sizeof(((type *)0)->field)
#define TOP(field) FIELD(struct config, field)
#define SERVICE(field) FIELD(struct service_config, field)
#define BACKEND(field) FIELD(struct backend_config, field)
#define HEALTH(field) FIELD(struct health_config, field)
#define PAYLOAD(field)                                                                \
	HEALTH(field), .second_offset = offsetof(struct health_config, field##_size), \
		       .max = HEALTH_MAX_PAYLOAD, .applies_if = &udp_check
#define KEYS(text, array) .name = (text), .keys = (array), .count = ARRAY_SIZE(array)

static const char *health_type_choice(uint32_t type)
{
	return (const char *[]){ NULL, "tcp", "http", "https", "udp" }[type];
}

static const char *via_choice(uint32_t via_vip)
{
	return via_vip ? "vip" : "backend";
}

static const char *protocol_choice(uint32_t protocol)
{
	return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP ? protocol_name(protocol) : NULL;
}

static const char *forward_choice(uint32_t forward)
{
	return forward_name(forward);
}

static const char *algorithm_choice(uint32_t algorithm)
{
	return shunt_algorithm_name(algorithm);
}

static const char *hash_choice(uint32_t hash_source)
{
	return hash_source ? "source" : "flow";
}

static const char *all_down_choice(uint32_t drop)
{
	return drop ? "drop" : "use-all";
}

static uint32_t default_idle_timeout(const void *service)
{
	bool tcp = ((const struct service_config *)service)->protocol == IPPROTO_TCP;

	return tcp ? 15 * MINUTE : 30 * SECOND;
}

/* Paths and hosts are put into an HTTP request without escaping. */
static bool is_visible_ascii(const char *text)
{
	while (*text > ' ' && *text < 0x7f)
		text++;
	return !*text;
}

static int validate_path(const char *text, struct error *err)
{
	if (text[0] == '/' && is_visible_ascii(text))
		return 0;
	return failf(
		err,
		"'%.64s' must begin with '/', and have blanks and non-ASCII characters percent-encoded",
		text);
}

static int validate_host(const char *text, struct error *err)
{
	if (is_visible_ascii(text) && !strpbrk(text, "/?#@\\"))
		return 0;
	return failf(err, "'%.64s' is not a host name; write it like www.example.com", text);
}

static int validate_file(const char *text, struct error *err)
{
	return text[0] == '/' ? 0 : failf(err, "'%.64s' is relative; give the full path", text);
}

static bool is_http(const void *health)
{
	enum health_type type = ((const struct health_config *)health)->type;

	return type == HEALTH_HTTP || type == HEALTH_HTTPS;
}

static bool is_https(const void *health)
{
	return ((const struct health_config *)health)->type == HEALTH_HTTPS;
}

static bool is_udp(const void *health)
{
	return ((const struct health_config *)health)->type == HEALTH_UDP;
}

static const struct condition http_check = { is_http, "type http or https" };
static const struct condition https_check = { is_https, "type https" };
static const struct condition udp_check = { is_udp, "type udp" };

/* clang-format off */
static const struct key health_keys[] = {
	{ KEY("type", choice), HEALTH(type), .required = true,
	  .choice = health_type_choice, .max = HEALTH_UDP },
	{ KEY("port", number), HEALTH(port), .min = 1, .max = UINT16_MAX },
	{ KEY("via", choice), HEALTH(via_vip), .choice = via_choice, .max = 1 },
	{ KEY("interval", duration), HEALTH(interval_ms),
	  .min = 10, .max = DAY, .default_value = SECOND },
	{ KEY("timeout", duration), HEALTH(timeout_ms), .min = 1, .max = DAY, .default_value = SECOND },
	{ KEY("rise", number), HEALTH(rise), .min = 1, .max = UINT16_MAX, .default_value = 2 },
	{ KEY("fall", number), HEALTH(fall), .min = 1, .max = UINT16_MAX, .default_value = 3 },
	{ KEY("path", text), HEALTH(path),
	  .min = 1, .max = CONFIG_MAX_TEXT, .validate = validate_path, .applies_if = &http_check },
	{ KEY("host", text), HEALTH(host),
	  .min = 1, .max = CONFIG_MAX_NAME, .validate = validate_host, .applies_if = &http_check },
	{ KEY("status", status), HEALTH(status_min),
	  .second_offset = offsetof(struct health_config, status_max),
	  .min = 100, .max = 599, .default_value = 200 | 399 << 16, .applies_if = &http_check },
	{ KEY("verify", flag), HEALTH(verify), .default_value = true, .applies_if = &https_check },
	{ KEY("ca-file", text), HEALTH(ca_file),
	  .min = 1, .max = CONFIG_MAX_TEXT, .validate = validate_file, .applies_if = &https_check },
	{ KEY("send", bytes), PAYLOAD(send) },
	{ KEY("send-hex", hex), PAYLOAD(send), .alias_of = "send" },
	{ KEY("expect", bytes), PAYLOAD(expect) },
	{ KEY("expect-hex", hex), PAYLOAD(expect), .alias_of = "expect" },
};
const struct section health_section = { KEYS("health", health_keys), .has_short_form = true };

static const struct key backend_keys[] = {
	{ KEY("address", address), BACKEND(address), .required = true },
	{ KEY("name", text), BACKEND(name), .min = 1, .max = CONFIG_MAX_NAME },
	{ KEY("weight", number), BACKEND(weight), .max = UINT16_MAX, .default_value = 1 },
	{ KEY("drain", flag), BACKEND(drain) },
};
const struct section backend_section = { KEYS("a backend", backend_keys), .has_short_form = true };

static const struct key service_keys[] = {
	{ KEY("address", address), SERVICE(vip.address), .required = true },
	{ KEY("port", port), SERVICE(vip.port), .required = true, .min = 1, .max = UINT16_MAX },
	{ KEY("protocol", choice), SERVICE(protocol), .required = true,
	  .choice = protocol_choice, .max = IPPROTO_UDP },
	{ KEY("forward", choice), SERVICE(forward), .choice = forward_choice, .max = FORWARD_GRE },
	{ KEY("gue-port", number), SERVICE(gue_port),
	  .min = 1, .max = UINT16_MAX, .default_value = GUE_DEFAULT_PORT },
	{ KEY("algorithm", choice), SERVICE(algorithm),
	  .choice = algorithm_choice, .max = SHUNT_ALGORITHM_COUNT - 1 },
	{ KEY("table-size", number), SERVICE(table_size),
	  .min = 2, .max = SERVICE_MAX_TABLE_SIZE, .default_value = 65537 },
	{ KEY("hash", choice), SERVICE(hash_source), .choice = hash_choice, .max = 1 },
	{ KEY("idle-timeout", duration), SERVICE(idle_timeout_ms),
	  .min = 100, .max = 7 * DAY, .default_for = default_idle_timeout },
	{ KEY("handover", flag), SERVICE(handover), .default_value = true },
	{ KEY("max-load", ratio), SERVICE(max_load_permille), .min = 1001, .max = 100000 },
	{ KEY("second-chance", flag), SERVICE(second_chance) },
	{ KEY("second-chance-timeout", duration), SERVICE(second_chance_timeout_ms),
	  .min = 100, .max = 7 * DAY, .default_value = DAY },
	{ KEY("when-all-down", choice), SERVICE(drop_when_all_down),
	  .choice = all_down_choice, .max = 1 },
	{ KEY("min-healthy", number), SERVICE(min_healthy),
	  .max = SERVICE_MAX_BACKENDS, .default_value = 1 },
	{ KEY("fail-grace", duration), SERVICE(fail_grace_ms),
	  .max = 7 * DAY, .omit_default = true },
	{ KEY("health", section), SERVICE(health), .section = &health_section },
	{ KEY("backends", list) },
};
const struct section service_section = { KEYS("a service", service_keys) };

static const struct key announce_keys[] = {
	{ KEY("table", number), .size = sizeof(uint32_t), .required = true,
	  .min = 1, .max = UINT32_MAX },
};
static const struct section announce_section = { KEYS("announce", announce_keys) };

static const struct key top_keys[] = {
	{ KEY("interfaces", list), .required = true },
	{ KEY("hash-seed", text), TOP(hash_seed), .max = CONFIG_MAX_TEXT, .secret = true },
	{ KEY("metrics", listener), TOP(metrics) },
	{ KEY("flow-capacity", number), TOP(flow_capacity),
	  .min = CONFIG_MIN_FLOW_CAPACITY, .max = CONFIG_MAX_FLOW_CAPACITY, .default_value = 1 << 20 },
	{ KEY("max-table-memory", size), TOP(max_table_memory),
	  .default_value = CONFIG_DEFAULT_TABLE_MEMORY, .omit_default = true },
	{ KEY("announce", section), TOP(announce_table), .section = &announce_section },
	{ KEY("services", list) },
};
const struct section top_section = { KEYS("the config", top_keys) };
/* clang-format on */
