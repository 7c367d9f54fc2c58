/* What the user has asked this backend to be: a set of rules, each about one VIP. */
#pragma once

#include <jansson.h>
#include <net/if.h>

#include "backend.h"
#include "util/address.h"

/* The one kind of rule that the program has no use for. */
#define RULE_INTERFACE RULE_KERNEL_KINDS
#define RULE_KINDS (RULE_INTERFACE + 1)

struct prefix {
	struct address address;
	uint8_t length;
};

/* What its kind does not use is zero, so that two rules compare as memory. */
struct rule {
	struct address vip;
	uint8_t kind;
	struct prefix prefix;
	uint16_t port;
	char interface[IF_NAMESIZE];
};

/* Sorted, with no rule twice. Starts as { 0 }. */
struct setup {
	struct rule *rules;
	size_t count;
};

#define for_each_rule(each, setup)                       \
	for (const struct rule *(each) = (setup)->rules; \
	     (each) != (setup)->rules + (setup)->count; (each)++)

bool prefix_contains(const struct prefix *prefix, const struct address *address);
struct address_text prefix_text(const struct prefix *prefix);

int vip_parse(const char *text, struct address *vip, struct error *err);
/* The text is the value of the option that makes such a rule, as rule_text() gives it. */
int rule_parse(const struct address *vip, int kind, const char *text, struct rule *rule,
	       struct error *err);
struct address_text rule_text(const struct rule *rule);

void setup_add(struct setup *setup, const struct rule *rule);
void setup_add_all(struct setup *setup, const struct setup *more);
bool setup_has(const struct setup *setup, const struct address *vip, int kind);
bool setup_has_family(const struct setup *setup, int family);
/* Whether tunnel packets are expected on the interface. */
bool setup_tunnels_on(const struct setup *setup, const char *interface);
void setup_free(struct setup *setup);

/* [{"address", "from": [...], "hops": [...], "gue_ports": [...], "interfaces": [...]}] */
json_t *setup_to_json(const struct setup *setup);
int setup_from_json(json_t *vips, struct setup *setup, struct error *err);
