#include "reconcile/interfaces.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "dataplane/attach.h"
#include "util/log.h"

#define for_each_interface(interface, interfaces)                           \
	for (typeof (&(interfaces)->all[0])(interface) = (interfaces)->all; \
	     (interface) < (interfaces)->all + (interfaces)->count; (interface)++)

bool interface_is_named(const struct interface *interface, const struct config *config)
{
	for (size_t i = 0; config && i < config->interface_count; i++)
		if (!strcmp(config->interfaces[i], interface->name))
			return true;
	return false;
}

static bool is_claimed(const struct interfaces *interfaces, const char *name)
{
	for_each_interface(interface, interfaces) if (!strcmp(interface->name, name)) return true;
	return false;
}

static int claim(struct net *net, struct interface *interface, struct error *err)
{
	const char *name = interface->name;
	const struct link *link = net_link(net, name);

	if (!link)
		return failf(err, "there is no interface '%s'; `ip link` lists those that exist",
			     name);
	if (!link->ethernet && strcmp(name, "lo") != 0)
		return failf(err, "%s is not an Ethernet interface; name the one under it", name);
	interface->claim = attach_claim(link->ifindex, name, err);
	if (interface->claim < 0)
		return -1;
	if (attach_check(link->ifindex, name, err)) {
		close(interface->claim);
		return -1;
	}
	interface->ifindex = link->ifindex;
	return 0;
}

int interfaces_claim(struct interfaces *interfaces, const struct config *config, struct error *err)
{
	for (size_t i = 0; i < config->interface_count; i++) {
		struct interface interface = {};

		if (is_claimed(interfaces, config->interfaces[i]))
			continue;
		snprintf(interface.name, sizeof(interface.name), "%s", config->interfaces[i]);
		if (claim(interfaces->net, &interface, err))
			return -1;
		interfaces->all[interfaces->count++] = interface;
	}
	return 0;
}

static int put_program(const struct interfaces *interfaces, struct interface *interface,
		       struct error *err)
{
	interface->has_program =
		!attach(interfaces->dataplane, interface->ifindex, interface->name, err);
	interface->complained &= !interface->has_program;
	return interface->has_program ? 0 : -1;
}

int interfaces_attach(struct interfaces *interfaces, const struct config *config, struct error *err)
{
	for_each_interface(interface, interfaces)
	{
		if (!interface->ifindex || !interface_is_named(interface, config))
			continue;
		interface->attached_by_us |= !attachment_of(interface->ifindex).program_id;
		if (put_program(interfaces, interface, err))
			return -1;
	}
	return 0;
}

static void release(struct interface *interface)
{
	if (interface->ifindex)
		close(interface->claim);
	interface->ifindex = 0;
	interface->has_program = false;
}

static int take_program(const struct interfaces *interfaces, struct interface *interface,
			struct error *err)
{
	interface->has_program = false;
	return detach(interfaces->dataplane, interface->ifindex, interface->name, err);
}

void interfaces_keep(struct interfaces *interfaces, const struct config *config)
{
	size_t kept = 0;
	struct error err;

	for_each_interface(interface, interfaces)
	{
		if (!interface_is_named(interface, config)) {
			if ((config || interface->attached_by_us) &&
			    take_program(interfaces, interface, &err))
				log_error("%s", err.text);
			release(interface);
			continue;
		}
		/* A refused change may have attached it. */
		if (interfaces->detached && interface->has_program &&
		    take_program(interfaces, interface, &err))
			log_error("%s", err.text);
		interface->in_force = true;
		interfaces->all[kept++] = *interface;
	}
	interfaces->count = kept;
}

int interfaces_detach(struct interfaces *interfaces, struct error *err)
{
	for_each_interface(interface,
			   interfaces) if (take_program(interfaces, interface, err)) return -1;
	return 0;
}

static void follow_links(struct interfaces *interfaces)
{
	struct error err;

	for_each_interface(interface, interfaces)
	{
		/* One that was only renamed still has the program, and is still ours. */
		if (!interface->in_force ||
		    (interface->ifindex && net_link_by_index(interfaces->net, interface->ifindex)))
			continue;
		if (interface->ifindex)
			log_warning("%s has gone; it will be attached to again when it is back",
				    interface->name);
		release(interface);
		if (net_link(interfaces->net, interface->name) &&
		    (claim(interfaces->net, interface, &err) ||
		     (!interfaces->detached && put_program(interfaces, interface, &err))) &&
		    !interface->complained) {
			log_error("%s", err.text);
			interface->complained = true;
		}
	}
}

/* What netlink has told us may lag behind our own attaching, so it only says when to ask. */
bool interface_lacks_program(const struct interfaces *interfaces, const struct interface *interface)
{
	const struct link *link = net_link_by_index(interfaces->net, interface->ifindex);
	uint32_t ours = dataplane_program_id(interfaces->dataplane);

	if (!interface->in_force || !link ||
	    (link->up && link->xdp.program_id == ours && interface->has_program))
		return false;
	return attachment_of(interface->ifindex).program_id != ours;
}

void interfaces_follow(struct interfaces *interfaces)
{
	struct error err;

	follow_links(interfaces);
	for_each_interface(interface, interfaces)
	{
		if (interfaces->detached || !interface_lacks_program(interfaces, interface))
			continue;
		if (!put_program(interfaces, interface, &err)) {
			log_warning(
				"%s had lost the program, and has it again. To keep it off, use `shunt detach`",
				interface->name);
		} else if (!interface->complained) {
			log_error("%s", err.text);
			interface->complained = true;
		}
	}
}

static size_t count_up(const struct interfaces *interfaces, bool has_program)
{
	size_t count = 0;

	for_each_interface(interface, interfaces)
	{
		const struct link *link = net_link_by_index(interfaces->net, interface->ifindex);

		count += interface->in_force && link && link->up &&
			 interface->has_program == has_program;
	}
	return count;
}

bool interfaces_receive(const struct interfaces *interfaces)
{
	return !interfaces->detached && count_up(interfaces, true);
}

bool interfaces_serve(const struct interfaces *interfaces)
{
	return interfaces_receive(interfaces) && !count_up(interfaces, false);
}

uint64_t interfaces_link_lost_at(const struct interfaces *interfaces)
{
	uint64_t latest = 0;

	for_each_interface(interface, interfaces) latest =
		MAX(latest, net_link_lost_at(interfaces->net, interface->ifindex));
	return latest;
}

bool interfaces_is_only(const struct interfaces *interfaces, int ifindex)
{
	if (interfaces->count != 1)
		return false;

	const struct link *link = net_link_by_index(interfaces->net, interfaces->all[0].ifindex);

	return link && (link->ifindex == ifindex || link->master == ifindex);
}
