#include "daemon/standing.h"

#include <string.h>

#include "daemon/interfaces.h"

#define NEIGHBOUR_RECOVERY_MS 3000
#define SHAPES_TABLE (STANDING_USABLE | STANDING_ACTIVE | STANDING_COMING)

static bool takes_flows(const struct backend_config *config)
{
	return config && config->weight && !config->drain;
}

static uint8_t reach(const struct daemon *daemon, const struct revision *revision,
		     const struct live_backend *backend)
{
	const struct next_hop *hop = backend->hop;

	if (!hop || hop->state == NEXT_HOP_LOCAL)
		return STANDING_REACHABLE;
	if (hop->state == NEXT_HOP_READY)
		return hop->on_link || revision->config->forward != FORWARD_L2 ? STANDING_REACHABLE
									       : 0;
	if (hop->state == NEXT_HOP_NONE)
		return 0;
	/* The next hop that an earlier daemon wrote holds until we know better. */
	return daemon->dataplane->shared->backends[backend->id].flags & BACKEND_REACHABLE
		       ? STANDING_REACHABLE
		       : STANDING_PENDING;
}

static uint8_t health(const struct revision *revision, const struct member *member)
{
	/*
	 * A dry run has no checks: it goes by the verdicts so far, and hopes the best of the rest.
	 */
	if (!member->check)
		return revision->config->health.type && member->backend->standing & STANDING_FAILED
			       ? STANDING_FAILED
			       : STANDING_PASSED;
	if (member->check->state == HEALTH_PENDING)
		return STANDING_PENDING;
	return member->check->state == HEALTH_UP ? STANDING_PASSED : STANDING_FAILED;
}

static bool has(uint8_t standing, uint8_t bits)
{
	return (standing & bits) == bits;
}

bool standing_assess(const struct daemon *daemon, struct revision *revision)
{
	bool up = false, failed = false, pending = false, differs = false;

	for (size_t i = 0; i < revision->count; i++) {
		struct member *member = &revision->members[i];

		member->standing =
			reach(daemon, revision, member->backend) | health(revision, member);
		if (!takes_flows(member->config))
			continue;
		up |= has(member->standing, STANDING_REACHABLE | STANDING_PASSED);
		failed |= has(member->standing, STANDING_REACHABLE | STANDING_FAILED);
		pending |= member->standing & STANDING_PENDING;
	}
	/* The first to fail are not "all" while others have yet to answer. */
	revision->all_down = !up && failed && (!pending || revision->service->all_down);

	bool use_failed = revision->all_down && !revision->config->drop_when_all_down;

	for (size_t i = 0; i < revision->count; i++) {
		struct member *member = &revision->members[i];

		if (has(member->standing, STANDING_REACHABLE | STANDING_PASSED) ||
		    (use_failed && has(member->standing, STANDING_REACHABLE | STANDING_FAILED)))
			member->standing |= STANDING_USABLE |
					    (takes_flows(member->config) ? STANDING_ACTIVE : 0) |
					    (takes_flows(member->staged) ? STANDING_COMING : 0);
		differs |= (member->standing ^ member->backend->standing) & SHAPES_TABLE;
	}
	return differs;
}

bool standing_is_pending(const struct revision *revision, bool newcomers_only)
{
	for (size_t i = 0; i < revision->count; i++) {
		const struct member *member = &revision->members[i];
		const struct next_hop *hop = member->backend->hop;

		/* With no next hop at all, its probe is not worth the wait. */
		if (member->standing & STANDING_PENDING && !(hop && hop->state == NEXT_HOP_NONE) &&
		    !(newcomers_only && member->backend->standing))
			return true;
	}
	return false;
}

uint32_t standing_recovery_ms(const struct service_config *config)
{
	const struct health_config *check = &config->health;
	uint64_t probes =
		check->type ? (uint64_t)check->rise * check->interval_ms + check->timeout_ms : 0;

	return NEIGHBOUR_RECOVERY_MS + MIN(probes, 60000);
}

/*
 * When no backend is reachable, the fault is most likely this balancer's link. Its table is kept,
 * handovers and all, until the backends are back or have had the time to be. Tables for the first
 * few to return would send the others' connections astray.
 */
bool standing_is_cut_off(const struct revision *revision, uint64_t now)
{
	struct live_service *service = revision->service;
	bool reachable = false, missing = false;

	for (size_t i = 0; i < revision->count; i++) {
		const struct member *member = &revision->members[i];

		reachable |= member->standing & STANDING_REACHABLE;
		missing |= member->backend->standing & ~member->standing & STANDING_USABLE;
	}
	if (!reachable)
		service->reconnected = 0;
	else if (service->cut_off && !service->reconnected)
		service->reconnected = now;
	if (!missing)
		return false;
	return !reachable || (service->cut_off &&
			      now - service->reconnected < standing_recovery_ms(revision->config));
}

char *standing_problem(const struct member *member)
{
	const struct next_hop *hop = member->backend->hop;

	if (!(member->standing & STANDING_REACHABLE) && hop->state == NEXT_HOP_READY)
		return xstrdup(
			"no next hop: it is behind a router, which forward: l2 cannot cross; use a tunnel");
	if (!(member->standing & STANDING_REACHABLE))
		return xasprintf("no next hop: %s", hop->problem ?: "not known yet");
	if (member->standing & STANDING_FAILED)
		return xasprintf("health check: %s", member->check && member->check->detail[0]
							     ? member->check->detail
							     : "failed");
	return member->standing & STANDING_PASSED ? NULL : xstrdup("health check: no answer yet");
}

static void describe_hop(const struct daemon *daemon, const struct next_hop *hop,
			 struct backend_update *record)
{
	struct backend_record *backend = &record->backend;
	uint8_t macs[12];

	memcpy(macs, hop->mac, 6);
	memcpy(macs + 6, hop->source_mac, 6);
	memcpy(&backend->macs_head, macs, 8);
	memcpy(&backend->macs_tail, macs + 8, 4);
	backend->source = ip_of(&hop->source);
	backend->ifindex = interfaces_is_only(daemon, hop->ifindex) ? 0 : hop->ifindex;
	backend->mtu = MIN(hop->mtu, UINT16_MAX);
	backend->vlan_count = hop->vlan_count;
	for (int i = 0; i < hop->vlan_count; i++)
		record->vlans[i] = htonl((uint32_t)hop->vlans[i].protocol << 16 | hop->vlans[i].id);
}

static uint8_t flags_of(const struct revision *revision, const struct member *member)
{
	uint8_t usable = revision->service->cut_off ? member->backend->standing : member->standing;

	return BACKEND_EXISTS | (usable & STANDING_USABLE ? BACKEND_USABLE : 0) |
	       (member->standing & STANDING_REACHABLE ? BACKEND_REACHABLE : 0) |
	       (member->standing & STANDING_PASSED ? BACKEND_PASSED : 0) |
	       (member->standing & STANDING_FAILED ? BACKEND_FAILED : 0) |
	       (!member->config		? BACKEND_STAGED
		: member->config->drain ? BACKEND_DRAINING
					: 0);
}

static void write_member(struct daemon *daemon, const struct revision *revision,
			 const struct member *member, uint64_t total_weight)
{
	const struct service_config *config = revision->config;
	const struct live_backend *live = member->backend;
	struct shared *shared = daemon->dataplane->shared;
	struct backend_update record = { .backend = shared->backends[live->id] };
	struct backend_record *backend = &record.backend;

	memcpy(record.vlans, shared->extras[live->id].vlans, sizeof(record.vlans));
	if (live->hop->state == NEXT_HOP_READY)
		describe_hop(daemon, live->hop, &record);
	if (live->hop->state == NEXT_HOP_PENDING)
		backend->flags = flags_of(revision, member) | (backend->flags & BACKEND_LOCAL);
	else
		backend->flags = flags_of(revision, member) |
				 (live->hop->state == NEXT_HOP_LOCAL ? BACKEND_LOCAL : 0);
	backend->address = ip_of(&live->address);
	backend->ipv6 = live->address.family == AF_INET6;
	backend->forward = config->forward;
	backend->gue_port = htons(config->gue_port);
	backend->service = revision->service->id;
	backend->weight = member->config ? member->config->weight : 0;

	bool plain = (backend->flags & (BACKEND_REACHABLE | BACKEND_LOCAL)) == BACKEND_REACHABLE &&
		     !backend->vlan_count && !config->max_load_permille;

	backend->plain_size =
		plain ? MAX(backend->mtu - (int)tunnel_size(backend->forward, backend->ipv6), 0)
		      : 0;
	/* Rounded down: rounded up, a backend that is exactly at its bound would take one more. */
	if (member->standing & STANDING_ACTIVE && total_weight)
		record.share =
			((uint64_t)config->max_load_permille * backend->weight << SHARE_BITS) /
			(1000 * total_weight);
	backend_write(shared, live->id, &record);
}

void standing_write(struct daemon *daemon, const struct revision *revision, bool newcomers_only)
{
	uint64_t total_weight = 0;

	for (size_t i = 0; i < revision->count; i++)
		if (revision->members[i].standing & STANDING_ACTIVE)
			total_weight += revision->members[i].config->weight;
	for (size_t i = 0; i < revision->count; i++) {
		const struct member *member = &revision->members[i];
		uint8_t written = daemon->dataplane->shared->backends[member->backend->id].flags;

		if (!newcomers_only || !has(written, BACKEND_USABLE | BACKEND_REACHABLE))
			write_member(daemon, revision, member, total_weight);
	}
}
