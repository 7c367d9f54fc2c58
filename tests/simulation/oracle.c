/*
 * The promise: a live flow keeps its backend, unless that was deleted or stayed failed beyond its
 * grace. And so that keeping everything cannot pass: new flows avoid drained and failed backends,
 * and old ones leave a dead backend in the end.
 */
#include <string.h>

#include "simulation.h"

#define OUTAGE_GRACE_MS 30000
#define SLACK_MS 1000 /* for tables to be built, and for the clock's steps */

/* One spell of a host's failing. It lasts until a running daemon must have seen the host return. */
struct spell {
	bool is_on;
	bool shared; /* all failed together, and the daemon could tell */
	bool by_link_alone;
	uint64_t began, ended_at;
	uint32_t failed_ms; /* that count against its grace */
	uint32_t seen_ms;   /* for which a running daemon has had it back */
	uint32_t dead_ms;   /* for which a running daemon has had it failing, and another working */
	uint32_t unseen_ms; /* for which it was back, and no daemon ran */
	uint32_t listed_ms;
	bool grace_waits; /* the daemon knows that no other backend is up */
};

struct tally tally;
static struct spell spells[HOSTS];
static bool ports_are_changing;
static uint64_t shared_is_plain_at; /* 0 once it is plain, or never will be */
static uint32_t steady_ms;	    /* since the daemon last had an edit or a gap */

void oracle_reset(void)
{
	memset(spells, 0, sizeof(spells));
	shared_is_plain_at = steady_ms = 0;
	ports_are_changing = false;
}

/* The longest that the daemon may take to notice that a host has failed, or is back. */
static uint32_t failing_lag_ms(bool by_neighbour)
{
	const struct settings *settings = &world.settings;

	return SLACK_MS + (by_neighbour
				   ? NEIGHBOUR_REFRESH_MS + NEIGHBOUR_FAIL_MS
				   : settings->fall * settings->interval_ms + settings->timeout_ms);
}

static uint32_t return_lag_ms(void)
{
	const struct settings *settings = &world.settings;

	return SLACK_MS + 1000 +
	       (settings->has_check ? settings->rise * settings->interval_ms + settings->timeout_ms
				    : 0);
}

static bool is_established(int host)
{
	return world.wish.listed[host] && !spells[host].is_on &&
	       spells[host].listed_ms > return_lag_ms();
}

static void begin_spell(struct spell *spell, bool shared, bool by_link)
{
	spell->grace_waits = false;
	if (!spell->is_on)
		*spell = (struct spell){ true,
					 shared,
					 by_link,
					 world.now,
					 .listed_ms = spell->listed_ms,
					 .grace_waits = true };
	spell->shared &= shared;
	spell->by_link_alone &= by_link;
	/* A return that nobody saw does not count. */
	spell->failed_ms += spell->unseen_ms;
	spell->seen_ms = spell->unseen_ms = spell->dead_ms = 0;
}

void oracle_note_lone_fault(int host)
{
	begin_spell(&spells[host], false, false);
}

/* Backends that fail together look like lone failures if the daemon sees too little of it. */
static void count_as_lone_faults(void)
{
	for (struct spell *spell = spells; spell < spells + HOSTS; spell++) {
		spell->shared = false;
		spell->failed_ms =
			MAX(spell->failed_ms, spell->is_on ? world.now - spell->began : 0);
	}
	shared_is_plain_at = 0;
}

void oracle_note_shared_fault(enum fault fault)
{
	int established = 0;

	for (int host = 0; host < HOSTS; host++)
		established += is_established(host);
	for (int host = 0; host < HOSTS; host++)
		begin_spell(&spells[host], fault == FAULT_LINK || established >= 2,
			    fault == FAULT_LINK);
	if (fault != FAULT_LINK)
		shared_is_plain_at = world.now + failing_lag_ms(fault == FAULT_NO_ARP ||
								!world.settings.has_check);
}

void oracle_note_edit(const struct wish *before, const struct wish *after)
{
	ports_are_changing = before->on_80 != after->on_80 || before->on_any != after->on_any;
	if (shared_is_plain_at && memcmp(before->listed, after->listed, sizeof(after->listed)) != 0)
		count_as_lone_faults();
}

/* docs/limits.md: where two services' tables disagree, the one that stays cannot stand for both. */
void oracle_note_merger(void)
{
	for (struct flow *flow = flows; flow < flows + FLOWS; flow++) {
		struct packet on_any = flow->packet;

		on_any.port = 443;
		if (flow->host >= 0 && flow->packet.port == 80 && kernel_has_service(&on_any) &&
		    kernel_settled_host(&on_any) != kernel_settled_host(&flow->packet))
			flow->excuse = "two tables became one";
	}
}

static bool another_works(int host)
{
	for (int other = 0; other < HOSTS; other++)
		if (other != host && is_established(other) && !world.wish.drained[other])
			return true;
	return false;
}

static bool all_fail_together(void)
{
	for (int host = 0; host < HOSTS; host++)
		if (!world.hosts[host].shared)
			return false;
	return true;
}

static void step_spell(int host)
{
	struct spell *spell = &spells[host];
	bool runs = world.daemon_state == DAEMON_RUNS, failing = host_is_failing(host);

	spell->listed_ms = world.wish.listed[host] ? spell->listed_ms + runs * STEP_MS : 0;
	if (!spell->is_on)
		return;
	spell->grace_waits |= runs && daemon_has_started() && !shared_is_plain_at;
	if (spell->shared && spell->grace_waits && all_fail_together())
		spell->failed_ms = 0;
	else if (failing || runs || !world.daemon_gap_is_long)
		spell->failed_ms += STEP_MS;
	else
		spell->unseen_ms += STEP_MS;
	spell->dead_ms = failing && runs && daemon_has_started() && another_works(host)
				 ? spell->dead_ms + STEP_MS
				 : 0;
	spell->seen_ms = failing ? 0 : spell->seen_ms + runs * STEP_MS;
	spell->is_on = spell->seen_ms <= return_lag_ms();
	spell->ended_at = world.now;
}

static uint32_t grace_of(const struct spell *spell, uint8_t protocol)
{
	/* UDP has no grace by default, but its table is kept over a loss of our link. */
	if (protocol == IPPROTO_UDP && !world.settings.grace_ms)
		return spell->by_link_alone && steady_ms > world.now - spell->began
			       ? OUTAGE_GRACE_MS
			       : 0;
	return spell->shared ? OUTAGE_GRACE_MS : world.settings.grace_ms;
}

static const char *find_excuse(const struct flow *flow)
{
	const struct spell *spell = &spells[flow->host];

	if (!world.wish.listed[flow->host] || (flow->packet.port == 443 && !world.wish.on_any))
		return "deleted";
	if (spell->is_on && spell->failed_ms >= grace_of(spell, flow->packet.protocol))
		return "failed beyond its grace";
	return flow->silent_ms + STEP_MS >= world.settings.idle_ms ? "silent" : NULL;
}

static bool must_be_known_dead(int host, uint32_t extra_ms)
{
	return spells[host].is_on && spells[host].dead_ms > failing_lag_ms(true) + return_lag_ms() +
								    3 * SLACK_MS + extra_ms;
}

void oracle_step(void)
{
	bool runs = world.daemon_state == DAEMON_RUNS;

	steady_ms = runs && daemon_is_idle() ? steady_ms + STEP_MS : 0;
	ports_are_changing &= !steady_ms;
	if (shared_is_plain_at && (!runs || !daemon_has_started() || !all_fail_together()))
		count_as_lone_faults();
	if (world.now >= shared_is_plain_at)
		shared_is_plain_at = 0;
	for (int host = 0; host < HOSTS; host++) {
		step_spell(host);
		if (must_be_known_dead(host, OUTAGE_GRACE_MS) && kernel_leads_to(host))
			fail("flows are still sent towards host %d, which has long been dead",
			     host);
	}
	for (struct flow *flow = flows; flow < flows + FLOWS; flow++) {
		if (flow->host < 0)
			continue;
		/* A UDP flow ends by being silent. TCP must be so during a handover. */
		if (flow->packet.protocol == IPPROTO_UDP || kernel_slot_in_handover(&flow->packet))
			flow->silent_ms += STEP_MS;
		flow->excuse = flow->excuse ?: find_excuse(flow);
	}
}

/* docs/limits.md: the old service may place a flow after the new one's table has been made. */
static bool opens_in_a_race(const struct flow *flow)
{
	bool some_fail = false;

	for (int host = 0; host < HOSTS; host++)
		some_fail |= spells[host].is_on;
	return ports_are_changing && flow->packet.protocol == IPPROTO_TCP &&
	       (some_fail || (flow->packet.port == 443 && !world.wish.on_80));
}

void oracle_note_new_flow(struct flow *flow)
{
	flow->silent_ms = 0;
	flow->excuse =
		opens_in_a_race(flow) ? "opened as its port changed service" : find_excuse(flow);
	if (flow->packet.protocol != IPPROTO_TCP || flow->packet.finds_no_room ||
	    steady_ms <= STEP_MS)
		return;
	if (world.wish.drained[flow->host] || !world.wish.listed[flow->host])
		fail("new flow %d went to host %d, which is drained or deleted", flow->packet.flow,
		     flow->host);
	if (steady_ms > SLACK_MS && must_be_known_dead(flow->host, 0))
		fail("new flow %d went to host %d, which has long been dead", flow->packet.flow,
		     flow->host);
	tally.placed++;
}

void oracle_note_packet(struct flow *flow, int host)
{
	/* A client that speaks into a dead link is not silent, and the balancer knows it. */
	if (world_carries_packets() || world.link_down)
		flow->silent_ms = 0;
	if (host < 0)
		return;
	if (host == flow->host) {
		tally.kept += !flow->excuse;
		tally.rode_out += !flow->excuse && spells[host].ended_at > flow->opened_at;
		return;
	}
	if (!flow->excuse)
		fail("flow %d (%s port %u, slot %u, opened at %.2f) moved from host %d to %d",
		     flow->packet.flow, protocol_name(flow->packet.protocol), flow->packet.port,
		     flow->packet.slot, (double)flow->opened_at / 1000, flow->host, host);
	tally.excused++;
	tally.abandoned += host_is_failing(flow->host);
	flow->host = -1;
}
