#include "host/setup.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "util/base.h"
#include "util/utf8.h"

static const char *const json_keys[SETUP_KINDS] = {
	[SETUP_FROM] = "from",
	[SETUP_HOPS] = "hops",
	[SETUP_GUE_PORT] = "gue_ports",
	[SETUP_INTERFACE] = "interfaces",
};

/* -1 unless the text is a decimal number of at most `max`. */
static long parse_number(const char *text, long max)
{
	char *end;
	long number = strtol(text, &end, 10);

	return isdigit((unsigned char)*text) && !*end && number <= max ? number : -1;
}

static int prefix_parse(const char *text, struct prefix *prefix, struct messages *warnings,
			struct error *err)
{
	const char *slash = strchrnul(text, '/');
	char *front = xasprintf("%.*s", (int)(slash - text), text);
	struct address address;
	int failed = address_parse(front, &address, err);
	long bits = 8 * address_size(&address);
	long length = *slash ? parse_number(slash + 1, bits) : bits;

	free(front);
	if (failed)
		return -1;
	if (length < 0)
		return failf(err, "'%.64s' is not a prefix; its length must be 0 to %ld", text,
			     bits);
	*prefix = prefix_of(&address, length);
	if (address_compare(&address, &prefix->address))
		messages_add(warnings, "%s stands for all of %s", text, prefix_text(prefix).s);
	return 0;
}

static bool is_unicast(const struct address *address)
{
	struct in6_addr v6;

	if (address->family == AF_INET)
		return address->bytes[0] && address->bytes[0] != IN_LOOPBACKNET &&
		       address->bytes[0] < 224;
	memcpy(&v6, address->bytes, sizeof(v6));
	return !IN6_IS_ADDR_UNSPECIFIED(&v6) && !IN6_IS_ADDR_LOOPBACK(&v6) &&
	       !IN6_IS_ADDR_MULTICAST(&v6) && !IN6_IS_ADDR_LINKLOCAL(&v6) &&
	       !IN6_IS_ADDR_V4MAPPED(&v6);
}

int vip_parse(const char *text, struct address *vip, struct error *err)
{
	if (address_parse(text, vip, err))
		return -1;
	if (!is_unicast(vip))
		return failf(err, "%s cannot be a VIP; give the unicast address of the service",
			     address_text(vip).s);
	return 0;
}

int setup_rule_parse(const struct address *vip, int kind, const char *text, struct setup_rule *rule,
		     struct messages *warnings, struct error *err)
{
	*rule = (struct setup_rule){ .vip = *vip, .kind = kind };
	if (kind == SETUP_GUE_PORT) {
		rule->port = MAX(parse_number(text, UINT16_MAX), 0);
		return rule->port ? 0 : failf(err, "'%.64s' is not a port; give 1 to 65535", text);
	}
	if (kind != SETUP_INTERFACE)
		return prefix_parse(text, &rule->prefix, warnings, err);
	snprintf(rule->interface, sizeof(rule->interface), "%s", text);
	utf8_make_printable(rule->interface);
	if (!*text || strcmp(rule->interface, text) != 0)
		return failf(err, "'%.64s' is not an interface's name; `ip link` lists them", text);
	return 0;
}

struct address_text setup_rule_text(const struct setup_rule *rule)
{
	struct address_text text;

	if (rule->kind == SETUP_GUE_PORT)
		snprintf(text.s, sizeof(text.s), "%u", rule->port);
	else if (rule->kind == SETUP_INTERFACE)
		snprintf(text.s, sizeof(text.s), "%s", rule->interface);
	else
		text = prefix_text(&rule->prefix);
	return text;
}

void setup_add(struct setup *setup, const struct setup_rule *rule)
{
	size_t at = setup->count;

	while (at && memcmp(&setup->rules[at - 1], rule, sizeof(*rule)) > 0)
		at--;
	if (at && !memcmp(&setup->rules[at - 1], rule, sizeof(*rule)))
		return;
	setup->rules = xreallocarray(setup->rules, setup->count + 1, sizeof(*rule));
	memmove(&setup->rules[at + 1], &setup->rules[at], (setup->count++ - at) * sizeof(*rule));
	setup->rules[at] = *rule;
}

void setup_add_all(struct setup *setup, const struct setup *more)
{
	for_each_rule(rule, more)
		setup_add(setup, rule);
}

bool setup_has(const struct setup *setup, const struct address *vip, int kind)
{
	for_each_rule(rule, setup)
		if (rule->kind == kind && !address_compare(&rule->vip, vip))
			return true;
	return false;
}

bool setup_has_family(const struct setup *setup, int family)
{
	for_each_rule(rule, setup)
		if (rule->vip.family == family)
			return true;
	return false;
}

bool setup_tunnels_on(const struct setup *setup, const char *interface)
{
	for_each_rule(rule, setup)
		if (!strcmp(rule->interface, interface) && setup_has(setup, &rule->vip, SETUP_FROM))
			return true;
	return false;
}

void setup_free(struct setup *setup)
{
	free(setup->rules);
	*setup = (struct setup){ 0 };
}

json_t *setup_to_json(const struct setup *setup)
{
	json_t *vips = json_array(), *vip = NULL;

	/* A VIP's own rule sorts before its others. */
	for_each_rule(rule, setup) {
		if (rule->kind != SETUP_VIP) {
			json_array_append_new(json_object_get(vip, json_keys[rule->kind]),
					      rule->port ? json_integer(rule->port)
							 : json_string(setup_rule_text(rule).s));
			continue;
		}
		vip = json_pack("{ss}", "address", address_text(&rule->vip).s);
		for (int kind = 0; kind < SETUP_KINDS; kind++)
			if (json_keys[kind])
				json_object_set_new(vip, json_keys[kind], json_array());
		json_array_append_new(vips, vip);
	}
	return vips;
}

static int add_from_json(struct setup *setup, const struct address *vip, int kind, json_t *values,
			 struct messages *warnings, struct error *err)
{
	struct setup_rule rule;
	char number[24];
	json_t *value;
	size_t i;

	json_array_foreach(values, i, value) {
		snprintf(number, sizeof(number), "%lld", json_integer_value(value));
		if (setup_rule_parse(vip, kind, json_string_value(value) ?: number, &rule, warnings,
				     err))
			return -1;
		setup_add(setup, &rule);
	}
	return 0;
}

int setup_from_json(json_t *vips, struct setup *setup, struct messages *warnings, struct error *err)
{
	struct setup_rule rule = { .kind = SETUP_VIP };
	json_t *vip;
	size_t i;

	json_array_foreach(vips, i, vip) {
		if (vip_parse(json_string_value(json_object_get(vip, "address")) ?: "", &rule.vip,
			      err))
			return -1;
		setup_add(setup, &rule);
		for (int kind = 0; kind < SETUP_KINDS; kind++)
			if (json_keys[kind] &&
			    add_from_json(setup, &rule.vip, kind,
					  json_object_get(vip, json_keys[kind]), warnings, err))
				return -1;
	}
	return 0;
}
