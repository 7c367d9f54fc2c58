#include "cli/host/change.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli/host/program.h"
#include "cli/host/settings.h"
#include "cli/output.h"
#include "util/base.h"
#include "util/utf8.h"

enum step_kind {
	STEP_SETTING,  /* the values are the setting's */
	STEP_LOOPBACK, /* whether it is up */
	STEP_VIP,      /* whether it is there */
	STEP_QDISC,    /* likewise */
	STEP_FILTER,   /* a program's descriptor, which the step owns, or -1 */
};

/* One thing that goes from one value to another, and so can go back. */
struct step {
	enum step_kind kind;
	int from, to;
	struct setting setting;
	struct address vip;
	const struct interface *interface;
};

struct change {
	const struct machine *machine;
	struct record record; /* as it will be */
	struct step *done;
	size_t count;
	struct error *err;
};

static int set_value(const struct step *step, int value)
{
	switch (step->kind) {
	case STEP_SETTING:
		return setting_write(&step->setting, value);
	case STEP_LOOPBACK:
		return set_loopback(value);
	case STEP_VIP:
		return set_vip(&step->vip, value);
	case STEP_QDISC:
		return set_qdisc(step->interface->index, value);
	default:
		return set_filter(step->interface->index, value);
	}
}

static char *step_text(const struct step *step)
{
	const char *verb = step->to ? "add" : "remove", *where = step->to ? "to" : "from";

	switch (step->kind) {
	case STEP_SETTING:
		return xasprintf("set %s to %d (was %d)", setting_name(&step->setting).s, step->to,
				 step->from);
	case STEP_LOOPBACK:
		return xstrdup("bring loopback up");
	case STEP_VIP:
		return xasprintf("%s %s %s loopback", verb, address_text(&step->vip).s, where);
	case STEP_QDISC:
		return xasprintf("%s a clsact qdisc %s %s", verb, where, step->interface->name);
	default:
		verb = step->to < 0 ? "stop" : step->from < 0 ? "start" : "update";
		return xasprintf("%s decapsulation on %s", verb, step->interface->name);
	}
}

static const char *likely_cure(const struct step *step, int error)
{
	if (step->kind == STEP_SETTING)
		return "; /proc/sys must be writable";
	if (step->kind == STEP_VIP && error == EACCES)
		return "; IPv6 is off, see net.ipv6.conf.lo.disable_ipv6";
	if (step->kind == STEP_FILTER && error == EINVAL)
		return "; if `tc filter show` has another kind of filter at priority 5, move that";
	if (error == ENOENT)
		return "; the kernel needs sch_ingress and cls_bpf";
	return "";
}

static void release(const struct step *step)
{
	if (step->kind == STEP_FILTER && step->from >= 0)
		close(step->from);
	if (step->kind == STEP_FILTER && step->to >= 0)
		close(step->to);
}

/* Gives 0 or a negative errno. */
static int take(struct change *change, struct step step)
{
	int result = set_value(&step, step.to);

	if (result) {
		char *text = step_text(&step);

		failf(change->err, "cannot %s: %s%s", text, strerror(-result),
		      likely_cure(&step, -result));
		free(text);
		release(&step);
		return result;
	}
	change->done = xreallocarray(change->done, change->count + 1, sizeof(step));
	change->done[change->count++] = step;
	return 0;
}

static void undo(const struct change *change)
{
	for (size_t i = change->count; i--;) {
		int result = set_value(&change->done[i], change->done[i].from);
		char *text = step_text(&change->done[i]);

		if (result)
			print_warning("cannot undo \"%s\": %s", text, strerror(-result));
		free(text);
	}
}

static int cure_setting(struct change *change, struct setting setting)
{
	struct step step = { STEP_SETTING, setting_read(&setting), good_value(setting.kind),
			     .setting = setting };
	struct address_text name = setting_name(&setting);

	if (!setting_is_bad(&setting) || step.from == step.to)
		return 0;
	/* Written down first, so that not even a crash loses the earlier value. */
	if (!json_object_get(change->record.settings, name.s))
		json_object_set_new(change->record.settings, name.s, json_integer(step.from));
	return record_write(&change->record, change->err) ?: take(change, step);
}

/* A value that someone has changed since is theirs, and stays. */
static int restore_setting(struct change *change, struct setting setting)
{
	struct address_text name = setting_name(&setting);
	json_t *earlier = json_object_get(change->record.settings, name.s);
	struct step step = { STEP_SETTING, good_value(setting.kind), json_integer_value(earlier),
			     .setting = setting };

	if (!earlier)
		return 0;
	json_object_del(change->record.settings, name.s);
	return setting_read(&setting) == step.from ? take(change, step) : 0;
}

/* Cures the settings that matter, or restores those that no longer do. */
static int change_settings(struct change *change, bool curing)
{
	int (*act)(struct change *, struct setting) = curing ? cure_setting : restore_setting;
	const struct setup *setup = &change->record.setup;

	for (int kind = 0; kind < SETTING_KINDS; kind++) {
		/* ARP is held back on "all", which covers the interfaces that come later too. */
		if (kind != RP_FILTER && setup_has_family(setup, AF_INET) == curing &&
		    act(change, setting_of("all", kind)))
			return -1;
		for_each_interface(interface, change->machine)
			if (setting_matters(setup, change->machine, interface, kind) == curing &&
			    act(change, setting_of(interface->name, kind)))
				return -1;
	}
	return 0;
}

static int add_vips(struct change *change)
{
	const struct interface *loopback = interface_at(change->machine, LOOPBACK_INDEX);

	if (change->record.setup.count && loopback && !(loopback->flags & IFF_UP) &&
	    take(change, (struct step){ STEP_LOOPBACK, false, .to = true }))
		return -1;
	for_each_rule(rule, &change->record.setup)
		if (rule->kind == RULE_VIP && !interface_with(change->machine, &rule->vip, false) &&
		    take(change, (struct step){ STEP_VIP, false, true, .vip = rule->vip }))
			return -1;
	return 0;
}

static int remove_vips(struct change *change)
{
	for (size_t i = 0; i < change->machine->address_count; i++) {
		const struct own_address *own = &change->machine->addresses[i];

		if (own->ours && !setup_has(&change->record.setup, &own->address, RULE_VIP) &&
		    take(change, (struct step){ STEP_VIP, true, false, .vip = own->address }))
			return -1;
	}
	return 0;
}

static int attach(struct change *change, const struct interface *interface,
		  const struct program *old, const struct program *new)
{
	int result = take(change, (struct step){ STEP_QDISC, false, true, .interface = interface });

	if (!result)
		json_object_set_new(change->record.qdiscs, interface->name, json_true());
	else if (result != -EEXIST)
		return -1;
	return take(change, (struct step){ STEP_FILTER, old->id ? dup(old->fd) : -1, dup(new->fd),
					   .interface = interface });
}

static int detach(struct change *change, const struct interface *interface,
		  const struct program *old)
{
	bool our_qdisc = !json_object_del(change->record.qdiscs, interface->name);

	if (!old->id)
		return 0;
	if (take(change, (struct step){ STEP_FILTER, dup(old->fd), -1, .interface = interface }))
		return -1;
	if (!our_qdisc || has_filters(interface->index))
		return 0;
	return take(change, (struct step){ STEP_QDISC, true, false, .interface = interface });
}

/* The attached program if it is this version's and has the right rules; else a new one. */
static int choose_program(struct change *change, struct program *chosen)
{
	const struct setup *setup = &change->record.setup;
	struct program old = { 0 };
	uint32_t id = 0;
	int result;

	for_each_interface(interface, change->machine)
		id = id ?: attached_program(interface->index);
	if (id && program_open(id, &old, change->err))
		return -1;
	result = program_load(setup, change->machine, &old, chosen, change->err);
	if (!result && id && !memcmp(old.tag, chosen->tag, sizeof(old.tag)) &&
	    program_follows(&old, setup, change->machine)) {
		program_close(chosen);
		*chosen = old;
		return 0;
	}
	program_close(&old);
	return result;
}

static int change_filter(struct change *change, const struct interface *interface,
			 struct program *chosen)
{
	bool wanted =
		interface->ethernet && setup_tunnels_on(&change->record.setup, interface->name);
	uint32_t id = attached_program(interface->index);
	struct program old = { 0 };
	int result;

	if (wanted && !chosen->id && choose_program(change, chosen))
		return -1;
	if (wanted && id == chosen->id)
		return 0;
	if (id && program_open(id, &old, change->err))
		return -1;
	result = wanted ? attach(change, interface, &old, chosen) : detach(change, interface, &old);
	program_close(&old);
	return result;
}

static int change_filters(struct change *change)
{
	struct program chosen = { 0 };
	int result = 0;

	for_each_interface(interface, change->machine)
		result = result ?: change_filter(change, interface, &chosen);
	program_close(&chosen);
	return result;
}

/* In this order a VIP is never there without the settings that keep it out of ARP. */
static int take_steps(struct change *change)
{
	if (change_settings(change, true) || add_vips(change) || change_filters(change) ||
	    remove_vips(change) || change_settings(change, false))
		return -1;
	/* What is still listed now belongs to interfaces that are gone. */
	if (!change->record.setup.count) {
		json_object_clear(change->record.settings);
		json_object_clear(change->record.qdiscs);
	}
	return record_write(&change->record, change->err);
}

int change_host(const struct machine *machine, const struct record *before,
		const struct setup *setup, json_t *changes, struct error *err)
{
	struct change change = {
		.machine = machine,
		.record = { .settings = json_copy(before->settings),
			    .qdiscs = json_copy(before->qdiscs) },
		.err = err,
	};
	sigset_t all, earlier;
	struct error ignored;
	int result;

	/* Ctrl-C takes effect afterwards, not halfway. */
	sigfillset(&all);
	sigprocmask(SIG_BLOCK, &all, &earlier);
	setup_add_all(&change.record.setup, setup);
	result = take_steps(&change);
	if (result) {
		undo(&change);
		record_write(before, &ignored);
	}
	sigprocmask(SIG_SETMASK, &earlier, NULL);
	for (size_t i = 0; i < change.count; i++) {
		char *text = step_text(&change.done[i]);

		utf8_make_printable(text);
		json_array_append_new(changes, json_string(text));
		free(text);
		release(&change.done[i]);
	}
	free(change.done);
	record_free(&change.record);
	return result;
}
