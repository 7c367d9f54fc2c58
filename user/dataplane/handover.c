#include "dataplane/handover.h"

#include <string.h>

static bool is_alive(const struct handover_rules *rules, uint16_t id)
{
	return rules->fates[id] == FATE_ALIVE;
}

static bool has_other_owners(const struct slot_record *record)
{
	return record->earlier[0] || record->coming;
}

static void count_record(const struct slot_record *record, struct handover_counts *counts)
{
	if (record->flags & RECORD_HANDOVER)
		counts->handovers++;
	else
		counts->others++;
}

static void add_earlier(struct slot_record *record, uint16_t id, const struct handover_rules *rules)
{
	if (rules->fates[id] == FATE_GONE || id == record->current)
		return;
	for (int i = 0; i < EARLIER_OWNERS && record->earlier[i] != id; i++) {
		if (!record->earlier[i]) {
			record->earlier[i] = id;
			break;
		}
	}
}

static void plan_second_chance(const struct slot_record *old, const struct handover_rules *rules,
			       struct slot_record *next)
{
	if (rules->remember)
		add_earlier(next, old->current, rules);
	/* A staged change that we gave up may have gone ahead on another balancer. */
	if (old->coming != next->coming)
		add_earlier(next, old->coming, rules);
	next->changed = next->earlier[0] ? rules->now : old->changed;
	for (int i = 0; i < EARLIER_OWNERS; i++)
		add_earlier(next, old->earlier[i], rules);
}

static void plan_handover(const struct slot_record *old, const struct handover_rules *rules,
			  struct slot_record *next)
{
	bool running = old->flags & RECORD_HANDOVER;
	bool moved = old->current != next->current;
	bool mixed = old->flags & RECORD_MIXED || rules->scattered ||
		     (moved && old->current != old->settled && is_alive(rules, old->current));

	if (is_alive(rules, old->settled))
		next->settled = old->settled;
	if (next->settled == next->current && !mixed)
		return;
	next->flags |= RECORD_HANDOVER | (mixed ? RECORD_MIXED : 0);
	if (running ? old->flags & RECORD_LEARNING : rules->udp)
		next->flags |= RECORD_LEARNING;
	next->began = running ? old->began : rules->now;
	next->quiet_since = running && !moved && !rules->scattered ? old->quiet_since : rules->now;
	next->stray = running && old->stray;
}

/* The record that a slot has, or would have. */
static struct slot_record record_of(const struct table *table, uint32_t slot)
{
	const struct slot_record *record = table_record(table, slot);
	uint16_t owner = table_owner(table, slot);

	return record ? *record
		      : (struct slot_record){ .current = owner, .settled = owner, .slot = slot };
}

static bool same_record(const struct slot_record *a, const struct slot_record *b)
{
	return a->current == b->current && a->settled == b->settled && a->flags == b->flags &&
	       a->coming == b->coming && !memcmp(a->earlier, b->earlier, sizeof(a->earlier));
}

static void plan_slot(const struct slot_record *old, const struct slot_record *from,
		      struct slot_record next, const struct handover_rules *rules,
		      struct plan *plan)
{
	if (rules->hand_over)
		plan_handover(from, rules, &next);
	if (rules->second_chance)
		plan_second_chance(from, rules, &next);
	if (next.flags || has_other_owners(&next)) {
		next.flags |= RECORD_USED;
		if (!(plan->count & (plan->count - 1)))
			plan->records =
				xreallocarray(plan->records, 2 * plan->count + 1, sizeof(next));
		plan->records[plan->count++] = next;
		count_record(&next, &plan->slots);
	}
	plan->moved += old->current != next.current;
	plan->differs |= !same_record(old, &next);
}

void handover_plan(const struct table *old, const uint16_t *owners, const uint16_t *coming,
		   const struct slot_record *imported, size_t import_count,
		   const struct handover_rules *rules, struct plan *plan)
{
	bool exists = old->array.memory;
	size_t taken = 0;

	*plan = (struct plan){ .differs = !exists };
	for (uint32_t slot = 0; slot < old->size; slot++) {
		uint16_t owner = owners[slot],
			 staged = coming && coming[slot] != owner ? coming[slot] : 0;
		bool is_imported = taken < import_count && imported[taken].slot == slot;

		if (!staged && !is_imported && !rules->scattered) {
			if (!exists)
				plan->moved += owner != 0;
			if (!exists || *table_slot(old, slot) == owner)
				continue;
		}

		struct slot_record was = record_of(old, slot);
		struct slot_record next = {
			.current = owner, .settled = owner, .coming = staged, .slot = slot
		};

		plan_slot(&was, is_imported ? &imported[taken++] : &was, next, rules, plan);
	}
}

void handover_carry_marks(const struct table *old, const struct table *next)
{
	const struct slot_record *record;

	for (size_t at = 0; (record = table_next_record(old, &at));) {
		struct slot_record *successor =
			record->stray ? table_record(next, record->slot) : NULL;

		if (successor)
			successor->stray = true;
	}
}

/* A packet may see one of these steps without the other, which on a quiet slot does no harm. */
static void settle(struct slot_record *record)
{
	__atomic_store_n(&record->flags, RECORD_USED, __ATOMIC_RELEASE);
	__atomic_store_n(&record->settled, record->current, __ATOMIC_RELEASE);
}

/* The record's contents stay, for a packet that has just read the slot. */
static void count_or_drop(const struct table *table, struct slot_record *record,
			  struct handover_counts *counts)
{
	if (record->flags & RECORD_HANDOVER || has_other_owners(record)) {
		count_record(record, counts);
		return;
	}
	__atomic_store_n(table_slot(table, record->slot), record->current, __ATOMIC_RELEASE);
	record->flags = 0;
}

struct handover_counts handover_age(const struct table *table, uint32_t now, uint32_t idle,
				    uint32_t memory)
{
	struct handover_counts counts = {};
	struct slot_record *record;

	for (size_t at = 0; (record = table_next_record(table, &at));) {
		if (record->flags & RECORD_LEARNING && now - record->began > idle)
			record->flags &= ~RECORD_LEARNING;
		if (record->stray) {
			record->stray = false;
			record->quiet_since = now;
		}
		if (record->flags & RECORD_HANDOVER && now - record->quiet_since > idle)
			settle(record);
		if (!(record->flags & RECORD_HANDOVER) && record->earlier[0] &&
		    now - record->changed > memory)
			memset(record->earlier, 0, sizeof(record->earlier));
		count_or_drop(table, record, &counts);
	}
	return counts;
}

struct handover_counts handover_settle_all(const struct table *table)
{
	struct handover_counts counts = {};
	struct slot_record *record;

	for (size_t at = 0; (record = table_next_record(table, &at));) {
		settle(record);
		count_or_drop(table, record, &counts);
	}
	return counts;
}
