#include "model/handover.h"

#include <stdlib.h>
#include <string.h>

static bool has_claim(const struct handover_rules *rules, uint16_t id)
{
	return rules->liveness[id] == LIVENESS_CLAIM;
}

/* Returns whether the slot has more to say than its owner. */
static bool count_slot(const struct slot *slot, struct handover_counts *counts)
{
	if (slot->in_handover)
		counts->handovers++;
	else if (slot->earlier[0] || slot->coming)
		counts->second_chance++;
	else
		return false;
	return true;
}

static void add_earlier(struct slot *slot, uint16_t id, const struct handover_rules *rules)
{
	if (rules->liveness[id] == LIVENESS_GONE || id == slot->current)
		return;
	for (int i = 0; i < SLOT_EARLIER_OWNERS && slot->earlier[i] != id; i++) {
		if (!slot->earlier[i]) {
			slot->earlier[i] = id;
			break;
		}
	}
}

static void derive_second_chance(const struct slot *old, const struct handover_rules *rules,
				 struct slot *next)
{
	if (rules->remember)
		add_earlier(next, old->current, rules);
	/* A staged config that we gave up may have been committed on another balancer. */
	if (old->coming != next->coming)
		add_earlier(next, old->coming, rules);
	next->changed = next->earlier[0] ? UNDATED : old->changed;
	for (int i = 0; i < SLOT_EARLIER_OWNERS; i++)
		add_earlier(next, old->earlier[i], rules);
}

static void derive_handover(const struct slot *old, const struct handover_rules *rules,
			    struct slot *next)
{
	bool goes_on = old->in_handover && !rules->every_slot;
	bool moved = old->current != next->current;
	bool mixed = old->mixed || rules->every_slot ||
		     (moved && old->current != old->settled && has_claim(rules, old->current));

	if (has_claim(rules, old->settled))
		next->settled = old->settled;
	if (next->settled == next->current && !mixed)
		return;
	next->in_handover = true;
	next->mixed = mixed;
	next->learning = goes_on ? old->learning : rules->udp;
	next->began = goes_on ? old->began : UNDATED;
	next->quiet_since = goes_on && !moved ? old->quiet_since : UNDATED;
	next->held = goes_on && old->held;
}

static bool same_owners(const struct slot *a, const struct slot *b)
{
	return a->current == b->current && a->settled == b->settled && a->coming == b->coming &&
	       a->in_handover == b->in_handover && a->learning == b->learning &&
	       a->mixed == b->mixed && !memcmp(a->earlier, b->earlier, sizeof(a->earlier));
}

static struct slot settled_slot(uint32_t number, uint16_t owner)
{
	return (struct slot){ .number = number, .current = owner, .settled = owner };
}

/* Walks through slots that are in the order of their numbers. */
struct cursor {
	const struct slot *slots;
	size_t left;
};

static uint32_t next_number(const struct cursor *cursor)
{
	return cursor->left ? cursor->slots->number : UINT32_MAX;
}

static const struct slot *take(struct cursor *cursor, uint32_t number)
{
	if (next_number(cursor) != number)
		return NULL;
	cursor->left--;
	return cursor->slots++;
}

/* The first slot from `number` on that is not plainly as it was, or `end`. Most slots are. */
static uint32_t skip_unchanged(const uint16_t *was, const uint16_t *owners, const uint16_t *coming,
			       uint32_t number, uint32_t end)
{
	while (number + 4 <= end && !coming &&
	       !memcmp(was + number, owners + number, 4 * sizeof(*was)))
		number += 4;
	while (number < end && was[number] == owners[number] &&
	       (!coming || coming[number] == owners[number]))
		number++;
	return number;
}

static void derive_slot(const struct slot *before, const struct slot *from, struct slot slot,
			const struct handover_rules *rules, struct table *next,
			struct handover_result *result)
{
	if (rules->hand_over)
		derive_handover(from, rules, &slot);
	if (rules->second_chance)
		derive_second_chance(from, rules, &slot);
	result->moved += before->current != slot.current;
	result->differs = result->differs || !same_owners(before, &slot);
	if (count_slot(&slot, &result->slots))
		table_add_slot(next, &slot);
}

struct handover_result handover_derive(const struct table *old, const uint16_t *coming,
				       const struct handover_rules *rules, struct table *next)
{
	struct handover_result result = { .differs = !old->owners || rules->every_slot };
	struct cursor had = { old->slots, old->slot_count },
		      imports = { rules->imported, rules->import_count };
	/* A first table has nothing to hand over. */
	const uint16_t *was = old->owners ?: next->owners;

	for (uint32_t number = 0; !old->owners && number < next->size; number++)
		result.moved += next->owners[number] != 0;
	for (uint32_t number = 0; number < next->size; number++) {
		uint32_t listed = MIN(next_number(&had), next_number(&imports));

		if (!rules->every_slot)
			number = skip_unchanged(was, next->owners, coming, number,
						MIN(listed, next->size));
		if (number == next->size)
			break;

		struct slot settled = settled_slot(number, was[number]);
		struct slot slot = settled_slot(number, next->owners[number]);
		const struct slot *before = take(&had, number) ?: &settled;

		slot.coming = coming && coming[number] != slot.current ? coming[number] : 0;
		derive_slot(before, take(&imports, number) ?: before, slot, rules, next, &result);
	}
	return result;
}

void slot_renumber(struct slot *slot, const uint16_t *ids)
{
	slot->current = ids[slot->current];
	slot->settled = ids[slot->settled];
	slot->coming = ids[slot->coming];
	for (int i = 0; i < SLOT_EARLIER_OWNERS; i++)
		slot->earlier[i] = ids[slot->earlier[i]];
}

void table_clear(struct table *table)
{
	free(table->owners);
	free(table->slots);
	*table = (struct table){ .size = table->size };
}

static uint32_t age_of(uint32_t *time, uint32_t now)
{
	if (*time == UNDATED)
		*time = now;
	return now - *time;
}

static void age_handover(struct slot *slot, const struct slot_ageing *ageing)
{
	uint32_t learnt = MIN(age_of(&slot->began, ageing->now), ageing->most_quiet), quiet = 0;

	if (learnt > ageing->idle_timeout)
		slot->learning = false;
	if (slot->held)
		slot->quiet_since = UNDATED;
	else
		quiet = MIN(age_of(&slot->quiet_since, ageing->now), ageing->most_quiet);
	slot->held = false;
	if (quiet <= ageing->idle_timeout && !ageing->no_flows)
		return;
	slot->in_handover = slot->learning = slot->mixed = false;
	slot->settled = slot->current;
}

bool handover_age(struct slot *slot, const struct slot_ageing *ageing,
		  struct handover_counts *counts)
{
	if (slot->in_handover)
		age_handover(slot, ageing);
	if (slot->earlier[0] &&
	    age_of(&slot->changed, ageing->now) > ageing->second_chance_timeout &&
	    !slot->in_handover)
		memset(slot->earlier, 0, sizeof(slot->earlier));
	return count_slot(slot, counts);
}
