/* What the user has asked this backend to be: a set of rules, each about one VIP. */
#pragma once

#include <jansson.h>
#include <net/if.h>

#include "host/messages.h"
#include "net/prefix.h"

/* In the order in which a VIP's rules are listed. */
enum setup_kind {
	SETUP_VIP,	 /* the host has the VIP */
	SETUP_FROM,	 /* tunnel packets for it may come from this prefix of balancers */
	SETUP_HOPS,	 /* this prefix holds the other backends, for second chance */
	SETUP_GUE_PORT,	 /* GUE packets for it come to this UDP port */
	SETUP_INTERFACE, /* its packets come in on this interface */
	SETUP_KINDS
};

/* The fields that its kind does not use are zero, so that two rules compare as memory. */
struct setup_rule {
	struct address vip;
	uint8_t kind; /* enum setup_kind */
	struct prefix prefix;
	uint16_t port;
	char interface[IF_NAMESIZE];
};

/* Sorted, with no rule twice. Starts as { 0 }. */
struct setup {
	struct setup_rule *rules;
	size_t count;
};

#define for_each_rule(each, setup)                             \
	for (const struct setup_rule *(each) = (setup)->rules; \
	     (each) != (setup)->rules + (setup)->count; (each)++)

int vip_parse(const char *text, struct address *vip, struct error *err);
/* `text` is the rule's prefix, port or interface, as setup_rule_text() writes it. */
int setup_rule_parse(const struct address *vip, int kind, const char *text, struct setup_rule *rule,
		     struct messages *warnings, struct error *err);
struct address_text setup_rule_text(const struct setup_rule *rule);

void setup_add(struct setup *setup, const struct setup_rule *rule);
void setup_add_all(struct setup *setup, const struct setup *more);
bool setup_has(const struct setup *setup, const struct address *vip, int kind);
bool setup_has_family(const struct setup *setup, int family);
/* Whether tunnel packets are expected on the interface. */
bool setup_tunnels_on(const struct setup *setup, const char *interface);
void setup_free(struct setup *setup);

/* [{"address", "from": [...], "hops": [...], "gue_ports": [...], "interfaces": [...]}] */
json_t *setup_to_json(const struct setup *setup);
int setup_from_json(json_t *vips, struct setup *setup, struct messages *warnings,
		    struct error *err);
