/* Health checks and neighbours as docs/health.md and docs/networks.md describe them. */
#include <string.h>

#include "simulation.h"

#define MOST_PROBES 16

struct probe {
	uint64_t began, ends;
	bool passes, extra;
};

/* The services' checks are equal, so each host has one. */
struct check {
	unsigned int users, streak;
	enum verdict verdict;
	struct evidence evidence;
	uint64_t due, asked_since;
	struct probe probes[MOST_PROBES];
	size_t probe_count;
};

struct next_hop {
	unsigned int users;
	enum reach reach;
	struct evidence evidence;
	uint64_t due;	   /* of the next question */
	uint64_t asked_at; /* of the first question that is still unanswered, or 0 */
	bool wanted;	   /* the planner waits for the answer */
};

static struct check checks[HOSTS];
static struct next_hop hops[HOSTS];
static uint64_t link_lost_at, last_step;

void watchers_reset(void)
{
	memset(checks, 0, sizeof(checks));
	memset(hops, 0, sizeof(hops));
	link_lost_at = 0;
	world.link_lost_at = 0;
}

void watchers_watch(struct revision *revision)
{
	for (struct member *member = revision->members;
	     member < revision->members + revision->count; member++) {
		struct backend *backend = member->backend;
		int host = host_of(&backend->address);
		enum verdict verdict = backend->plan.verdict;

		if (!backend->hop && !hops[host].users++)
			hops[host] = (struct next_hop){ .users = 1,
							.reach = world.link_down ? REACH_NO
										 : REACH_PENDING,
							.due = world.now + draw(200) };
		backend->hop = &hops[host];
		if (!world.settings.has_check)
			continue;
		member->check = &checks[host];
		if (!checks[host].users++)
			checks[host] = (struct check){
				.users = 1,
				.verdict = verdict,
				.due = world.now + (verdict ? draw(world.settings.interval_ms) : 0)
			};
	}
}

void watchers_unwatch(const struct revision *revision)
{
	for (size_t i = 0; i < revision->count; i++) {
		const struct member *member = &revision->members[i];
		int host = host_of(&member->backend->address);

		checks[host].users -= member->check != NULL;
		hops[host].users -= member->backend->references == 1 && member->backend->hop;
	}
}

static void start_probe(int host, bool extra)
{
	struct check *check = &checks[host];
	bool hangs = host_has(host, FAULT_SILENT) || world.link_down;

	if (check->probe_count < MOST_PROBES)
		check->probes[check->probe_count++] =
			(struct probe){ world.now,
					world.now + (hangs ? world.settings.timeout_ms : 0),
					!hangs && !host_has(host, FAULT_REFUSES), extra };
}

/* Returns whether it is news. */
static bool count_probe(struct check *check, const struct probe *probe)
{
	enum verdict verdict = probe->passes ? VERDICT_PASSED : VERDICT_FAILED;

	world.events++;
	if (probe->passes)
		check->evidence.answered_at = MAX(check->evidence.answered_at, probe->began);
	else if (check->verdict == VERDICT_PASSED)
		check->evidence.missed_at = world.now;
	/* A probe that passes overrules older ones that still hang. */
	if (probe->extra || (!probe->passes && probe->began < check->evidence.answered_at))
		return check->asked_since;
	check->streak = verdict == check->verdict ? 0 : check->streak + 1;
	if (check->verdict != VERDICT_PENDING &&
	    check->streak < (probe->passes ? world.settings.rise : world.settings.fall))
		return false;
	check->verdict = verdict;
	check->streak = check->evidence.missed_at = 0;
	return true;
}

static bool step_check(int host)
{
	struct check *check = &checks[host];
	bool news = false;
	size_t kept = 0;

	if (world.now >= check->due) {
		start_probe(host, false);
		check->due = world.now + world.settings.interval_ms;
	}
	for (size_t i = 0; i < check->probe_count; i++)
		if (world.now >= check->probes[i].ends)
			news |= count_probe(check, &check->probes[i]);
		else
			check->probes[kept++] = check->probes[i];
	check->probe_count = kept;
	return news;
}

static bool step_hop(int host)
{
	struct next_hop *hop = &hops[host];
	enum reach was = hop->reach;

	if (world.link_down) {
		*hop = (struct next_hop){ .users = hop->users, .reach = REACH_NO };
		return was != REACH_NO;
	}
	if (!hop->due) {
		hop->reach = REACH_PENDING;
		hop->due = world.now + draw(1000);
	}
	if (world.now < hop->due)
		return was != hop->reach;
	if (!host_has(host, FAULT_SILENT) && !host_has(host, FAULT_NO_ARP)) {
		bool news = hop->wanted || was != REACH_YES;

		*hop = (struct next_hop){ hop->users,
					  REACH_YES,
					  { world.now, hop->evidence.missed_at },
					  .due = world.now + NEIGHBOUR_REFRESH_MS - draw(500) };
		return news;
	}
	hop->asked_at = hop->asked_at ?: world.now;
	hop->due = world.now + 1000;
	if (world.now >=
	    hop->asked_at + (was == REACH_YES ? NEIGHBOUR_FAIL_MS : NEIGHBOUR_MISS_MS)) {
		hop->reach = REACH_NO;
		hop->evidence.missed_at = 0;
		world.events += was != REACH_NO;
		return was != REACH_NO;
	}
	if (was != REACH_YES || world.now < hop->asked_at + NEIGHBOUR_MISS_MS ||
	    hop->evidence.missed_at >= hop->asked_at)
		return false;
	hop->evidence.missed_at = world.now;
	return true;
}

bool watchers_step(void)
{
	bool news = link_lost_at != world.link_lost_at;

	/* Events that came during a pause are read, and dated, after it. */
	if (news)
		link_lost_at = world.link_lost_at = world.now;
	for (int host = 0; host < HOSTS; host++) {
		if (news && !world.link_down)
			hops[host].due = 0;
		if (hops[host].asked_at && world.now > last_step + STEP_MS)
			hops[host].due = world.now;
	}
	last_step = world.now;
	for (int host = 0; host < HOSTS; host++) {
		if (checks[host].users)
			news |= step_check(host);
		if (hops[host].users)
			news |= step_hop(host);
	}
	return news;
}

uint64_t watchers_link_lost_at(void)
{
	return link_lost_at;
}

struct plan *watchers_plan(const struct model *model, const struct revision *revision)
{
	struct observation seen[HOSTS];

	for (size_t i = 0; i < revision->count; i++) {
		const struct member *member = &revision->members[i];
		const struct next_hop *hop = member->backend->hop;

		seen[i] = (struct observation){
			hop->reach, VERDICT_PASSED, { UINT64_MAX, 0 }, hop->evidence
		};
		if (member->check) {
			seen[i].verdict = member->check->verdict;
			seen[i].check = member->check->evidence;
		}
	}
	return plan(revision, &(struct observed){ seen, link_lost_at, model->watching_since },
		    world.now);
}

void watchers_ask(const struct revision *revision, const struct plan *plan)
{
	for (size_t i = 0; i < revision->count; i++) {
		int host = host_of(&revision->members[i].backend->address);
		struct check *check = &checks[host];
		struct next_hop *hop = &hops[host];

		if (plan->backends[i].state != BACKEND_UP)
			continue;
		if (plan->ask_checks_since > MAX(check->asked_since, check->evidence.answered_at)) {
			check->asked_since = plan->ask_checks_since;
			start_probe(host, true);
		}
		if (plan->ask_neighbours_since > hop->evidence.answered_at) {
			hop->wanted = true;
			hop->due = hop->asked_at ? hop->due : world.now;
		}
	}
}
