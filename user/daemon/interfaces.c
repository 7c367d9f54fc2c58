#include "daemon/interfaces.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "dataplane/attach.h"
#include "util/log.h"

static bool is_named(const struct config *config, const char *name)
{
	for (size_t i = 0; config && i < config->interface_count; i++)
		if (!strcmp(config->interfaces[i], name))
			return true;
	return false;
}

static bool is_claimed(const struct daemon *daemon, const char *name)
{
	for (size_t i = 0; i < daemon->interface_count; i++)
		if (!strcmp(daemon->interfaces[i].name, name))
			return true;
	return false;
}

static int claim(struct daemon *daemon, struct interface *interface, struct error *err)
{
	const char *name = interface->name;
	const struct link *link = net_link(daemon->net, name);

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

int interfaces_claim(struct daemon *daemon, const struct config *config, struct error *err)
{
	for (size_t i = 0; i < config->interface_count; i++) {
		struct interface interface = {};

		if (is_claimed(daemon, config->interfaces[i]))
			continue;
		snprintf(interface.name, sizeof(interface.name), "%s", config->interfaces[i]);
		if (claim(daemon, &interface, err))
			return -1;
		daemon->interfaces[daemon->interface_count++] = interface;
	}
	return 0;
}

int interfaces_attach(struct daemon *daemon, const struct config *config, struct error *err)
{
	for (size_t i = 0; i < daemon->interface_count; i++) {
		struct interface *interface = &daemon->interfaces[i];

		if (!interface->ifindex || !is_named(config, interface->name))
			continue;
		interface->attached_by_us |= !attachment_of(interface->ifindex).program_id;
		if (attach(daemon->dataplane, interface->ifindex, interface->name, err))
			return -1;
	}
	return 0;
}

static void release(struct interface *interface)
{
	if (interface->ifindex)
		close(interface->claim);
	interface->ifindex = 0;
}

void interfaces_keep(struct daemon *daemon, const struct config *config)
{
	size_t kept = 0;

	for (size_t i = 0; i < daemon->interface_count; i++) {
		struct interface *interface = &daemon->interfaces[i];
		struct error err;

		if (is_named(config, interface->name)) {
			daemon->interfaces[kept++] = *interface;
			continue;
		}
		if ((config || interface->attached_by_us) &&
		    detach(daemon->dataplane, interface->ifindex, interface->name, &err))
			log_error("%s", err.text);
		release(interface);
	}
	daemon->interface_count = kept;
}

int interfaces_detach(struct daemon *daemon, struct error *err)
{
	for (size_t i = 0; i < daemon->interface_count; i++)
		if (detach(daemon->dataplane, daemon->interfaces[i].ifindex,
			   daemon->interfaces[i].name, err))
			return -1;
	return 0;
}

void interfaces_follow(struct daemon *daemon)
{
	for (size_t i = 0; i < daemon->interface_count; i++) {
		struct interface *interface = &daemon->interfaces[i];
		struct error err;

		/* One that was only renamed still has the program, and is still ours. */
		if (interface->ifindex && net_link_by_index(daemon->net, interface->ifindex))
			continue;
		if (interface->ifindex)
			log_warning("%s has gone; it will be attached to again when it is back",
				    interface->name);
		release(interface);
		if (net_link(daemon->net, interface->name) &&
		    (claim(daemon, interface, &err) ||
		     (!daemon->detached &&
		      attach(daemon->dataplane, interface->ifindex, interface->name, &err))))
			log_error("%s", err.text);
	}
}

bool interfaces_serve(const struct daemon *daemon)
{
	bool serving = false;

	for (size_t i = 0; i < daemon->interface_count; i++) {
		const struct link *link =
			net_link_by_index(daemon->net, daemon->interfaces[i].ifindex);

		if (!link || !link->up)
			continue;
		if (attachment_of(link->ifindex).program_id != daemon->dataplane->program_id)
			return false;
		serving = true;
	}
	return serving;
}

bool interfaces_is_only(const struct daemon *daemon, int ifindex)
{
	if (daemon->interface_count != 1)
		return false;

	const struct link *link = net_link_by_index(daemon->net, daemon->interfaces[0].ifindex);

	return link && (link->ifindex == ifindex || link->master == ifindex);
}
