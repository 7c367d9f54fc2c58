/* From what the user asks for to the whole setup that the host should have. */
#include "host/host.h"

#include <string.h>

#include "host/exposure.h"
#include "host/transaction.h"
#include "util/capability.h"
#include "wire.h"

int host_open(struct host *host, enum host_access access, struct error *err)
{
	int result;

	if (access == HOST_WRITE && !has_capability(CAP_NET_ADMIN))
		return failf(err, "changing the host needs CAP_NET_ADMIN; run this as root");
	if (access == HOST_WRITE && saved_setup_lock(err))
		return -1;
	result = inventory_read(&host->inventory,
				INVENTORY_LINKS | INVENTORY_ADDRESSES | INVENTORY_ROUTES);
	if (result)
		return failf(err, "cannot list interfaces and routes: %s", strerror(-result));
	saved_setup_read(&host->inventory, &host->saved, &host->warnings);
	return 0;
}

void host_close(struct host *host)
{
	saved_setup_free(&host->saved);
	inventory_free(&host->inventory);
	messages_free(&host->warnings);
}

/* Adds a rule for each Ethernet link that has a route to the prefix of a `from` or `hops` rule. */
static int add_routed_interfaces(struct host *host, const struct setup_rule *rule,
				 struct setup *setup, struct error *err)
{
	bool found = false;

	for_each_link(link, &host->inventory) {
		struct setup_rule implied;

		if (!link->ethernet ||
		    !inventory_routes_through(&host->inventory, &rule->prefix, link->ifindex))
			continue;
		if (setup_rule_parse(&rule->vip, SETUP_INTERFACE, link->name, &implied,
				     &host->warnings, err))
			return -1;
		setup_add(setup, &implied);
		found = true;
	}
	if (found)
		return 0;
	return failf(err, "no Ethernet interface has a route to %s; add one, or give --interface",
		     setup_rule_text(rule).s);
}

static int validate_vip(const struct host *host, const struct address *vip, struct error *err)
{
	const struct link *link = exposing_link(&host->inventory, vip);

	if (!link)
		return 0;
	return failf(
		err,
		"%s is an address of %s, where it would draw traffic away from the balancers; if it is the VIP, remove it there first",
		address_text(vip).s, link->name);
}

static int validate_interface(const struct host *host, const char *name, struct error *err)
{
	const struct link *link = inventory_link(&host->inventory, name);

	if (!link)
		return failf(err, "there is no interface %s; `ip link` lists them", name);
	if (!link->ethernet)
		return failf(
			err,
			"%s is not Ethernet; give the interface that the balancers' packets come in on",
			name);
	return 0;
}

/* Validates one of the rules asked for, and adds to the setup the defaults that it implies. */
static int complete_rule(struct host *host, const struct setup_rule *rule,
			 const struct setup *asked, struct setup *setup, struct error *err)
{
	const struct setup_rule default_port = { rule->vip, SETUP_GUE_PORT,
						 .port = GUE_DEFAULT_PORT };

	if (rule->kind == SETUP_VIP)
		return validate_vip(host, &rule->vip, err);
	if (rule->kind == SETUP_INTERFACE)
		return validate_interface(host, rule->interface, err);
	if (!setup_has(setup, &rule->vip, SETUP_FROM))
		return failf(
			err,
			"--hops and --gue-port are for tunnels; give the balancers with --from");
	if (!setup_has(setup, &rule->vip, SETUP_GUE_PORT))
		setup_add(setup, &default_port);
	if (rule->kind == SETUP_GUE_PORT || setup_has(asked, &rule->vip, SETUP_INTERFACE))
		return 0;
	return add_routed_interfaces(host, rule, setup, err);
}

int host_up(struct host *host, const struct setup *asked, bool replace, struct messages *done,
	    struct error *err)
{
	struct setup setup = { 0 };
	int result = 0;

	for_each_rule(rule, &host->saved.setup)
		if (!replace || !setup_has(asked, &rule->vip, SETUP_VIP))
			setup_add(&setup, rule);
	setup_add_all(&setup, asked);
	for_each_rule(rule, asked)
		result = result ?: complete_rule(host, rule, asked, &setup, err);
	result = result ?: transaction_run(host, &setup, done, err);
	setup_free(&setup);
	return result;
}

int host_down(struct host *host, const struct setup *vips, struct messages *done, struct error *err)
{
	struct setup setup = { 0 };
	int result;

	for_each_rule(rule, &host->saved.setup)
		if (vips->count && !setup_has(vips, &rule->vip, SETUP_VIP))
			setup_add(&setup, rule);
	result = transaction_run(host, &setup, done, err);
	setup_free(&setup);
	return result;
}
