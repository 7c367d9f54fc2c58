#include "dataplane/backends.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <string.h>

#include "dataplane/internal.h"
#include "util/log.h"

/* Every CPU reads these cache lines, so a write of the same value is not free. */
#define UPDATE(place, value)                                                 \
	do {                                                                 \
		typeof(place) next_ = (value);                               \
		if ((place) != next_)                                        \
			__atomic_store_n(&(place), next_, __ATOMIC_RELEASE); \
	} while (0)

void backend_begin(struct dataplane *dataplane, uint16_t id)
{
	struct shared *shared = dataplane->shared;

	shared->backends[id] = (struct backend_record){ .serial = shared->backends[id].serial + 1 };
	shared->extras[id] = (struct backend_extra){ .base = counters_of_id(dataplane, id) };
	dataplane->notes->of[id] = (struct backend_note){};
}

static void write_hop(const struct next_hop *hop, bool bounces, struct backend_record *record,
		      struct backend_extra *extra)
{
	uint8_t macs[12];

	memcpy(macs, hop->mac, 6);
	memcpy(macs + 6, hop->source_mac, 6);
	memcpy(&record->macs_head, macs, 8);
	memcpy(&record->macs_tail, macs + 8, 4);
	record->source = ip_of(&hop->source);
	record->ifindex = bounces ? 0 : hop->ifindex;
	record->mtu = MIN(hop->mtu, UINT16_MAX);
	record->vlan_count = hop->vlan_count;
	for (int i = 0; i < hop->vlan_count; i++)
		UPDATE(extra->vlans[i],
		       htonl((uint32_t)hop->vlans[i].protocol << 16 | hop->vlans[i].id));
}

static uint8_t flags_of(const struct backend_rule *rule)
{
	return BACKEND_EXISTS | (backend_has_claim(&rule->plan) ? BACKEND_USABLE : 0) |
	       (rule->plan.reach == REACH_YES ? BACKEND_REACHABLE : 0) |
	       (rule->plan.verdict == VERDICT_PASSED ? BACKEND_PASSED : 0) |
	       (rule->plan.verdict == VERDICT_FAILED ? BACKEND_FAILED : 0) |
	       (rule->staged_only ? BACKEND_STAGED : 0) | (rule->draining ? BACKEND_DRAINING : 0);
}

static uint16_t plain_size_of(const struct backend_rule *rule, const struct backend_record *record)
{
	if ((record->flags & (BACKEND_REACHABLE | BACKEND_LOCAL)) != BACKEND_REACHABLE ||
	    record->vlan_count || rule->tracked || rule->plan.withheld)
		return 0;
	return MAX(record->mtu - (int)tunnel_size(record->forward, record->ipv6), 0);
}

/*
 * Word by word, so that a MAC, which is all that usually changes, is never seen in halves. A packet
 * that meets a change of route may pair the old interface with the new MAC, and is then lost as it
 * might have been on the old route.
 */
static void store_record(struct backend_record *place, const struct backend_record *record)
{
	__u64 words[sizeof(*record) / sizeof(__u64)];

	memcpy(words, record, sizeof(*record));
	for (size_t i = 0; i < ARRAY_SIZE(words); i++)
		UPDATE(((__u64 *)place)[i], words[i]);
}

static struct heir_key heir_key_of(const struct backend_record *record)
{
	return (struct heir_key){ record->address, record->ipv6, record->service };
}

static bool list_as_heir(const struct dataplane *dataplane, const struct backend_rule *rule,
			 const struct backend_record *record)
{
	struct heir_key key = heir_key_of(record);
	uint32_t id = rule->id;

	if (!bpf_map_update_elem(dataplane->heirs, &key, &id, BPF_ANY))
		return true;
	log_error("backend %s cannot take over the flow entries of another service: %s",
		  address_text(&rule->address).s, strerror(errno));
	return false;
}

static void write_note(struct dataplane *dataplane, const struct backend_rule *rule,
		       const struct backend_record *record)
{
	struct backend_note *note = &dataplane->notes->of[rule->id];
	bool heir =
		note->flags & NOTE_HEIR || (rule->heir && list_as_heir(dataplane, rule, record));

	UPDATE(note->since, howmany(rule->plan.since, 100));
	UPDATE(note->state, rule->plan.state);
	UPDATE(note->flags, NOTE_WRITTEN | (rule->plan.withheld ? NOTE_WITHHELD : 0) |
				    (rule->pool_used ? NOTE_POOL_USED : 0) |
				    (heir ? NOTE_HEIR : 0));
}

void backend_write(struct dataplane *dataplane, const struct backend_rule *rule,
		   const struct next_hop *hop, bool bounces)
{
	struct backend_extra *extra = &dataplane->shared->extras[rule->id];
	struct backend_record record = dataplane->shared->backends[rule->id];
	bool local = hop->state == NEXT_HOP_PENDING ? record.flags & BACKEND_LOCAL
						    : hop->state == NEXT_HOP_LOCAL;

	if (hop->state == NEXT_HOP_READY)
		write_hop(hop, bounces, &record, extra);
	record.flags = flags_of(rule) | (local ? BACKEND_LOCAL : 0);
	record.address = ip_of(&rule->address);
	record.ipv6 = rule->address.family == AF_INET6;
	record.forward = rule->forward;
	record.gue_port = htons(rule->gue_port);
	record.service = rule->pool;
	record.weight = rule->weight;
	record.plain_size = plain_size_of(rule, &record);
	/* Rounded down: rounded up, a backend that is exactly at its bound would take one more. */
	UPDATE(extra->share, rule->share_of ? (rule->share << SHARE_BITS) / rule->share_of : 0);
	write_note(dataplane, rule, &record);
	store_record(&dataplane->shared->backends[rule->id], &record);
}

/* Its service and address stay, for the entries that still name it. */
void backend_end(struct dataplane *dataplane, uint16_t id)
{
	struct backend_record *record = &dataplane->shared->backends[id];
	struct backend_note *note = &dataplane->notes->of[id];
	struct heir_key key = heir_key_of(record);

	if (note->flags & NOTE_HEIR)
		bpf_map_delete_elem(dataplane->heirs, &key);
	__atomic_store_n(&record->flags, 0, __ATOMIC_SEQ_CST);
	note->flags = 0;
}

void backend_write_loan(struct dataplane *dataplane, uint16_t id, uint32_t idle_timeout_ms)
{
	dataplane->notes->of[id].loan_timeout_ms = idle_timeout_ms;
}

struct address backend_address(const struct dataplane *dataplane, uint16_t id)
{
	const struct backend_record *record = &dataplane->shared->backends[id];

	return address_of(&record->address, record->ipv6);
}

bool backend_is_reachable(const struct dataplane *dataplane, uint16_t id)
{
	return dataplane->shared->backends[id].flags & BACKEND_REACHABLE;
}

/* The record has the last word: a note may be missing, or newer by the moment of a crash. */
static struct backend_plan find_plan(const struct backend_record *record,
				     const struct backend_note *note)
{
	struct backend_plan plan = {
		.state = BACKEND_IN_OUTAGE,
		.reach = record->flags & BACKEND_REACHABLE ? REACH_YES : REACH_PENDING,
		.verdict = record->flags & BACKEND_PASSED   ? VERDICT_PASSED
			   : record->flags & BACKEND_FAILED ? VERDICT_FAILED
							    : VERDICT_PENDING,
		.since = now_ms(),
	};

	if (!(record->flags & BACKEND_USABLE)) {
		plan.state = BACKEND_DOWN;
	} else if (backend_is_sound(&plan)) {
		plan.state = BACKEND_UP;
	} else if (note->flags & NOTE_WRITTEN && note->state > BACKEND_UP &&
		   note->state < BACKEND_STATES) {
		plan.state = note->state;
		plan.since = MIN(plan.since, note->since * 100ULL);
	}
	return plan;
}

void backends_find(const struct dataplane *dataplane, struct found *found)
{
	for (uint32_t id = 1; id < SLOT_RECORD; id++) {
		const struct backend_record *record = &dataplane->shared->backends[id];
		const struct backend_note *note = &dataplane->notes->of[id];

		/* An id that was never used has no serial, and its note need not be paged in. */
		if (!record->flags && !(record->serial && note->loan_timeout_ms))
			continue;
		found->backends =
			array_grow(found->backends, found->backend_count, sizeof(*found->backends));
		found->backends[found->backend_count++] = (struct found_backend){
			.rule = { .id = id,
				  .address = backend_address(dataplane, id),
				  .pool = record->service % MAX_SERVICE_IDS,
				  .pool_used = note->flags & NOTE_POOL_USED,
				  .plan = find_plan(record, note),
				  .forward = record->forward,
				  .gue_port = ntohs(record->gue_port),
				  .weight = record->weight,
				  .draining = record->flags & BACKEND_DRAINING,
				  .staged_only = record->flags & BACKEND_STAGED },
			.ended = !record->flags,
			.loan_timeout_ms = note->loan_timeout_ms,
		};
	}
}

int dataplane_overhead(enum forward forward, bool ipv6, bool second_chance)
{
	return tunnel_size(forward, ipv6) +
	       (second_chance ? sizeof(struct gue_hops) + GUE_MAX_HOPS * (ipv6 ? 16 : 4) : 0);
}
