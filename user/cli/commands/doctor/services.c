/* Backends that get no traffic, and services that are left with none. */
#include "cli/commands/doctor/doctor.h"
#include "util/base.h"

void add_to_group(json_t *groups, const char *key, json_t *backend)
{
	if (!json_object_get(groups, key))
		json_object_set_new(groups, key, json_array());
	json_array_append(json_object_get(groups, key), backend);
}

struct backend_list list_backends(const json_t *backends)
{
	size_t count = json_array_size(backends), named = MIN(count, NAMED_BACKENDS);
	struct backend_list list;
	char *at = stpcpy(list.s, count == 1 ? "backend " : "backends ");

	for (size_t i = 0; i < named; i++) {
		const char *joint = i + 1 == count ? " and " : ", ";

		at += sprintf(at, "%s%.46s", i ? joint : "",
			      text_of(json_array_get(backends, i), "address"));
	}
	if (count > named)
		sprintf(at, " and %zu more", count - named);
	return list;
}

struct address address_of(const json_t *object, const char *key)
{
	struct address address;
	struct error err;

	return address_parse(text_of(object, key), &address, &err) ? (struct address){ 0 }
								   : address;
}

/* The backends share one reason, so the cure is given for the first alone. */
static void report_no_next_hop(struct doctor *doctor, json_t *service, const char *reason,
			       json_t *backends)
{
	const char *first = text_of(json_array_get(backends, 0), "address");
	struct address address = address_of(json_array_get(backends, 0), "address");
	struct route_path path =
		doctor->inventory.link_count ? net_path_to(&address) : (struct route_path){ 0 };
	const struct link *link = inventory_link_by_index(&doctor->inventory, path.ifindex);
	json_t *interface = json_array_get(json_object_get(doctor->status, "interfaces"), 0);
	bool needs_link = path.gateway.family && text_is(service, "forward", "l2");
	const char *advice = "bring it back, or else delete it";

	if (needs_link)
		advice = "or, if it is on the link after all, route it so";
	else if (!link)
		advice = "add a route, such as this one for a backend on the link";
	problem(doctor, "next_hop", "service %s has %s down (%s); %s", text_of(service, "name"),
		list_backends(backends).s, reason, advice);
	if (needs_link || !link)
		cure_at_daemon(doctor, "ip route replace %s dev %s", first,
			       shell_word(link ? link->name : text_of(interface, "name")).s);
	else
		cure_with_shunt(doctor, "backend del %s %s", shell_word(text_of(service, "name")).s,
				first);
}

static void report_failing(struct doctor *doctor, json_t *service, const char *reason,
			   json_t *backends)
{
	const char *first = text_of(json_array_get(backends, 0), "address");

	problem(doctor, "health", "service %s has %s down (%s); look there%s",
		text_of(service, "name"), list_backends(backends).s, reason,
		flag_of(service, "all_down") ? ", and at the check itself"
					     : ", or drain it if that is meant");
	cure(&doctor->findings, "ssh %s shunt host check %s", first, text_of(service, "address"));
	if (!flag_of(service, "all_down"))
		cure_with_shunt(doctor, "backend drain %s %s",
				shell_word(text_of(service, "name")).s, first);
}

static void inspect_backends(struct doctor *doctor, json_t *service)
{
	json_t *unreachable = json_object(), *failing = json_object(), *backends;
	const char *reason;

	FOREACH(backend, service, "backends") {
		if (!text_is(backend, "state", "down") || is_drained(backend))
			continue;
		if (!json_is_object(json_object_get(backend, "next_hop")))
			add_to_group(unreachable, text_of(backend, "reason"), backend);
		else if (text_is(backend, "health", "down"))
			add_to_group(failing, text_of(backend, "reason"), backend);
	}
	json_object_foreach(unreachable, reason, backends)
		report_no_next_hop(doctor, service, reason, backends);
	json_object_foreach(failing, reason, backends)
		report_failing(doctor, service, reason, backends);
	json_decref(unreachable);
	json_decref(failing);
}

/* Where backends are down, inspect_backends() has given the cause. */
static void inspect_has_backends(struct doctor *doctor, json_t *service)
{
	json_t *first = json_array_get(json_object_get(service, "backends"), 0);
	const char *name = text_of(service, "name");

	FOREACH(backend, service, "backends")
		if (!is_drained(backend))
			return;
	problem(doctor, "no_backend",
		"service %s has no backend that takes new flows, so they are dropped", name);
	if (!first)
		cure_with_shunt(doctor, "backend add %s ADDRESS", shell_word(name).s);
	else if (number_of(first, "weight"))
		cure_with_shunt(doctor, "backend enable %s %s", shell_word(name).s,
				text_of(first, "address"));
	else
		cure_with_shunt(doctor, "backend set %s %s --weight 1", shell_word(name).s,
				text_of(first, "address"));
}

void inspect_services(struct doctor *doctor)
{
	FOREACH(service, doctor->status, "services") {
		inspect_backends(doctor, service);
		inspect_has_backends(doctor, service);
	}
}
