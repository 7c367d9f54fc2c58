#include "host/transaction.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "host/exposure.h"
#include "host/program.h"
#include "host/sysctl.h"
#include "host/tc.h"
#include "net/loopback.h"
#include "net/query.h"
#include "util/base.h"

/* The comments say what a step's `from` and `to` hold. */
enum step_kind {
	STEP_SYSCTL,   /* the sysctl's value */
	STEP_LOOPBACK, /* whether loopback is up */
	STEP_VIP,      /* whether the VIP is on loopback */
	STEP_QDISC,    /* whether the link has a clsact qdisc */
	STEP_FILTER,   /* a program's descriptor, which the step owns, or -1 */
};

/* Sets one thing from one value to another. Setting it back undoes the step. */
struct step {
	enum step_kind kind;
	int from, to;
	struct sysctl sysctl;
	struct address vip;
	const struct link *link;
};

struct transaction {
	const struct inventory *inventory;
	struct saved_setup saved; /* what will be saved at the end */
	struct step *done;
	size_t count;
	struct messages *warnings;
	struct error *err;
};

static int set_value(const struct step *step, int value)
{
	switch (step->kind) {
	case STEP_SYSCTL:
		return sysctl_write(&step->sysctl, value);
	case STEP_LOOPBACK:
		return loopback_set_up(value);
	case STEP_VIP:
		return loopback_set_vip(&step->vip, value);
	case STEP_QDISC:
		return tc_set_qdisc(step->link->ifindex, value);
	default:
		return tc_set_filter(step->link->ifindex, value);
	}
}

static char *step_text(const struct step *step)
{
	const char *verb = step->to ? "add" : "remove", *where = step->to ? "to" : "from";

	switch (step->kind) {
	case STEP_SYSCTL:
		return xasprintf("set %s to %d (was %d)", sysctl_name(&step->sysctl).s, step->to,
				 step->from);
	case STEP_LOOPBACK:
		return xstrdup("bring loopback up");
	case STEP_VIP:
		return xasprintf("%s %s %s loopback", verb, address_text(&step->vip).s, where);
	case STEP_QDISC:
		return xasprintf("%s a clsact qdisc %s %s", verb, where, step->link->name);
	default:
		verb = step->to < 0 ? "stop" : step->from < 0 ? "start" : "update";
		return xasprintf("%s decapsulation on %s", verb, step->link->name);
	}
}

static const char *likely_cure(const struct step *step, int error)
{
	if (step->kind == STEP_SYSCTL)
		return "; /proc/sys must be writable";
	if (step->kind == STEP_VIP && error == EACCES)
		return "; IPv6 is off, see net.ipv6.conf.lo.disable_ipv6";
	if (step->kind == STEP_FILTER && error == EINVAL)
		return "; if `tc filter show` has another kind of filter at priority 5, move that";
	if (error == ENOENT)
		return "; the kernel needs sch_ingress and cls_bpf";
	return "";
}

static void close_programs(const struct step *step)
{
	if (step->kind == STEP_FILTER && step->from >= 0)
		close(step->from);
	if (step->kind == STEP_FILTER && step->to >= 0)
		close(step->to);
}

/* Returns 0 or a negative errno. */
static int take_step(struct transaction *transaction, struct step step)
{
	int result = set_value(&step, step.to);

	if (result) {
		char *text = step_text(&step);

		failf(transaction->err, "cannot %s: %s%s", text, strerror(-result),
		      likely_cure(&step, -result));
		free(text);
		close_programs(&step);
		return result;
	}
	transaction->done = xreallocarray(transaction->done, transaction->count + 1, sizeof(step));
	transaction->done[transaction->count++] = step;
	return 0;
}

static void undo(const struct transaction *transaction)
{
	for (size_t i = transaction->count; i--;) {
		int result = set_value(&transaction->done[i], transaction->done[i].from);
		char *text = step_text(&transaction->done[i]);

		if (result)
			messages_add(transaction->warnings, "cannot undo \"%s\": %s", text,
				     strerror(-result));
		free(text);
	}
}

static int correct_sysctl(struct transaction *transaction, struct sysctl sysctl)
{
	struct step step = { STEP_SYSCTL, sysctl_read(&sysctl), sysctl_good_value(sysctl.kind),
			     .sysctl = sysctl };
	struct address_text name = sysctl_name(&sysctl);

	if (!sysctl_is_bad(&sysctl) || step.from == step.to)
		return 0;
	/* Saved first, so that not even a crash loses the earlier value. */
	if (!json_object_get(transaction->saved.sysctls, name.s))
		json_object_set_new(transaction->saved.sysctls, name.s, json_integer(step.from));
	return saved_setup_write(&transaction->saved, transaction->err)
		       ?: take_step(transaction, step);
}

/* If someone else has set the sysctl since we did, their value stays. */
static int restore_sysctl(struct transaction *transaction, struct sysctl sysctl)
{
	struct address_text name = sysctl_name(&sysctl);
	json_t *earlier = json_object_get(transaction->saved.sysctls, name.s);
	struct step step = { STEP_SYSCTL, sysctl_good_value(sysctl.kind),
			     json_integer_value(earlier), .sysctl = sysctl };

	if (!earlier)
		return 0;
	json_object_del(transaction->saved.sysctls, name.s);
	return sysctl_read(&sysctl) == step.from ? take_step(transaction, step) : 0;
}

/* Corrects the sysctls that the setup needs, or else restores those that it no longer needs. */
static int update_sysctls(struct transaction *transaction, bool correcting)
{
	int (*act)(struct transaction *, struct sysctl) =
		correcting ? correct_sysctl : restore_sysctl;
	const struct setup *setup = &transaction->saved.setup;

	for (int kind = 0; kind < SYSCTL_KINDS; kind++) {
		/* The ARP sysctls are set for "all", which covers links that appear later. */
		if (kind != SYSCTL_RP_FILTER && setup_has_family(setup, AF_INET) == correcting &&
		    act(transaction, sysctl_of("all", kind)))
			return -1;
		for_each_link(link, transaction->inventory)
			if (sysctl_matters(setup, transaction->inventory, link, kind) ==
				    correcting &&
			    act(transaction, sysctl_of(link->name, kind)))
				return -1;
	}
	return 0;
}

static int add_vips(struct transaction *transaction)
{
	const struct link *loopback =
		inventory_link_by_index(transaction->inventory, LOOPBACK_IFINDEX);

	if (transaction->saved.setup.count && loopback && !loopback->enabled &&
	    take_step(transaction, (struct step){ STEP_LOOPBACK, false, .to = true }))
		return -1;
	for_each_rule(rule, &transaction->saved.setup)
		if (rule->kind == SETUP_VIP && !hiding_link(transaction->inventory, &rule->vip) &&
		    take_step(transaction,
			      (struct step){ STEP_VIP, false, true, .vip = rule->vip }))
			return -1;
	return 0;
}

static int remove_vips(struct transaction *transaction)
{
	for_each_link_address(own, transaction->inventory) {
		if (loopback_is_our_vip(own) &&
		    !setup_has(&transaction->saved.setup, &own->address, SETUP_VIP) &&
		    take_step(transaction,
			      (struct step){ STEP_VIP, true, false, .vip = own->address }))
			return -1;
	}
	return 0;
}

static int attach(struct transaction *transaction, const struct link *link,
		  const struct backend_program *old, const struct backend_program *new)
{
	int result = take_step(transaction, (struct step){ STEP_QDISC, false, true, .link = link });

	if (!result)
		json_object_set_new(transaction->saved.qdiscs, link->name, json_true());
	else if (result != -EEXIST)
		return -1;
	return take_step(transaction, (struct step){ STEP_FILTER, old->id ? dup(old->fd) : -1,
						     dup(new->fd), .link = link });
}

static int detach(struct transaction *transaction, const struct link *link,
		  const struct backend_program *old)
{
	bool our_qdisc = !json_object_del(transaction->saved.qdiscs, link->name);

	if (!old->id)
		return 0;
	if (take_step(transaction, (struct step){ STEP_FILTER, dup(old->fd), -1, .link = link }))
		return -1;
	if (!our_qdisc || net_has_tc_filters(link->ifindex))
		return 0;
	return take_step(transaction, (struct step){ STEP_QDISC, true, false, .link = link });
}

/* The attached program, if it has this release's code and the right rules; else a new one. */
static int choose_program(struct transaction *transaction, struct backend_program *chosen)
{
	const struct setup *setup = &transaction->saved.setup;
	struct backend_program old = { 0 };
	uint32_t id = 0;
	int result;

	for_each_link(link, transaction->inventory)
		id = id ?: tc_program_id(link->ifindex);
	if (id && backend_program_open(id, &old, transaction->err))
		return -1;
	result = backend_program_load(setup, transaction->inventory, &old, chosen,
				      transaction->warnings, transaction->err);
	if (!result && id && !memcmp(old.tag, chosen->tag, sizeof(old.tag)) &&
	    backend_program_has_rules(&old, setup, transaction->inventory)) {
		backend_program_close(chosen);
		*chosen = old;
		return 0;
	}
	backend_program_close(&old);
	return result;
}

static int update_filter(struct transaction *transaction, const struct link *link,
			 struct backend_program *chosen)
{
	bool wanted = link->ethernet && setup_tunnels_on(&transaction->saved.setup, link->name);
	uint32_t id = tc_program_id(link->ifindex);
	struct backend_program old = { 0 };
	int result;

	if (wanted && !chosen->id && choose_program(transaction, chosen))
		return -1;
	if (wanted && id == chosen->id)
		return 0;
	if (id && backend_program_open(id, &old, transaction->err))
		return -1;
	result = wanted ? attach(transaction, link, &old, chosen) : detach(transaction, link, &old);
	backend_program_close(&old);
	return result;
}

static int update_filters(struct transaction *transaction)
{
	struct backend_program chosen = { 0 };
	int result = 0;

	for_each_link(link, transaction->inventory)
		result = result ?: update_filter(transaction, link, &chosen);
	backend_program_close(&chosen);
	return result;
}

/* In this order a VIP is never there without the sysctls that keep it out of ARP. */
static int take_steps(struct transaction *transaction)
{
	if (update_sysctls(transaction, true) || add_vips(transaction) ||
	    update_filters(transaction) || remove_vips(transaction) ||
	    update_sysctls(transaction, false))
		return -1;
	/* With no VIP left, any entry that remains is for a link that no longer exists. */
	if (!transaction->saved.setup.count) {
		json_object_clear(transaction->saved.sysctls);
		json_object_clear(transaction->saved.qdiscs);
	}
	return saved_setup_write(&transaction->saved, transaction->err);
}

int transaction_run(struct host *host, const struct setup *setup, struct messages *done,
		    struct error *err)
{
	struct transaction transaction = {
		.inventory = &host->inventory,
		.saved = { .sysctls = json_copy(host->saved.sysctls),
			   .qdiscs = json_copy(host->saved.qdiscs) },
		.warnings = &host->warnings,
		.err = err,
	};
	sigset_t all, earlier;
	struct error ignored;
	int result;

	/* Ctrl-C takes effect afterwards, not halfway. */
	sigfillset(&all);
	sigprocmask(SIG_BLOCK, &all, &earlier);
	setup_add_all(&transaction.saved.setup, setup);
	result = take_steps(&transaction);
	if (result) {
		undo(&transaction);
		saved_setup_write(&host->saved, &ignored);
		fail_within(err, "nothing was changed");
	}
	sigprocmask(SIG_SETMASK, &earlier, NULL);
	for (size_t i = 0; i < transaction.count; i++) {
		char *text = step_text(&transaction.done[i]);

		if (!result)
			messages_add(done, "%s", text);
		free(text);
		close_programs(&transaction.done[i]);
	}
	free(transaction.done);
	saved_setup_free(&transaction.saved);
	return result;
}
