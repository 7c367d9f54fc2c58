#include "dataplane/pages.h"

#include <string.h>

_Static_assert(SLOT_EARLIER_OWNERS == EARLIER_OWNERS, "a record holds a slot's earlier owners");

static uint16_t *slot_word(const struct pages *pages, uint32_t number)
{
	return &((union page *)pages->array.memory)[number / PAGE_SLOTS].slots[number % PAGE_SLOTS];
}

static struct slot_record *record_at(const struct pages *pages, size_t position)
{
	return &((union page *)pages->array.memory)[position / PAGE_RECORDS]
			.records[position % PAGE_RECORDS];
}

/* The records in use, in slot order: for (size_t at = 0; (record = next_record(pages, &at));) */
static inline struct slot_record *next_record(const struct pages *pages, size_t *at)
{
	size_t first = (size_t)slot_page_count(pages->size) * PAGE_RECORDS;

	while (pages->array.memory && first + *at < (size_t)pages->array.count * PAGE_RECORDS) {
		struct slot_record *record = record_at(pages, first + (*at)++);

		if (record->flags & RECORD_USED)
			return record;
	}
	return NULL;
}

static struct slot_record *record_of(const struct pages *pages, uint32_t number, uint16_t word)
{
	const union page *page = (const union page *)pages->array.memory + number / PAGE_SLOTS;

	return word < SLOT_RECORD ? NULL
				  : record_at(pages, page->first_record + word - SLOT_RECORD);
}

static struct slot decode(const struct slot_record *record)
{
	return (struct slot){
		.number = record->slot,
		.current = record->current,
		.settled = record->settled,
		.coming = record->coming,
		.earlier = { record->earlier[0], record->earlier[1], record->earlier[2] },
		.in_handover = record->flags & RECORD_HANDOVER,
		.learning = record->flags & RECORD_LEARNING,
		.mixed = record->flags & RECORD_MIXED,
		.held = record->held,
		.began = record->undated & UNDATED_BEGAN ? UNDATED : record->began,
		.quiet_since =
			record->undated & UNDATED_QUIET_SINCE ? UNDATED : record->quiet_since,
		.changed = record->undated & UNDATED_CHANGED ? UNDATED : record->changed,
	};
}

static uint8_t flags_of(const struct slot *slot)
{
	return RECORD_USED | (slot->in_handover ? RECORD_HANDOVER : 0) |
	       (slot->learning ? RECORD_LEARNING : 0) | (slot->mixed ? RECORD_MIXED : 0);
}

static void store_times(struct slot_record *record, const struct slot *slot, uint32_t now)
{
	record->undated = (slot->began == UNDATED ? UNDATED_BEGAN : 0) |
			  (slot->quiet_since == UNDATED ? UNDATED_QUIET_SINCE : 0) |
			  (slot->changed == UNDATED ? UNDATED_CHANGED : 0);
	record->began = slot->began == UNDATED ? now : slot->began;
	record->quiet_since = slot->quiet_since == UNDATED ? now : slot->quiet_since;
	record->changed = slot->changed == UNDATED ? now : slot->changed;
}

/* But for the times. */
static struct slot_record encode(const struct slot *slot)
{
	return (struct slot_record){
		.current = slot->current,
		.settled = slot->settled,
		.flags = flags_of(slot),
		.held = slot->held,
		.coming = slot->coming,
		.earlier = { slot->earlier[0], slot->earlier[1], slot->earlier[2] },
		.slot = slot->number,
	};
}

void pages_write(const struct pages *pages, const struct table *table)
{
	uint32_t position = slot_page_count(table->size) * PAGE_RECORDS;
	uint32_t now = handover_clock(now_ms());

	for (uint32_t number = 0; number < table->size; number += PAGE_SLOTS)
		memcpy(slot_word(pages, number), table->owners + number,
		       MIN(PAGE_SLOTS, table->size - number) * sizeof(*table->owners));
	for (size_t i = 0; i < table->slot_count; i++, position++) {
		const struct slot *slot = &table->slots[i];
		union page *page = (union page *)pages->array.memory + slot->number / PAGE_SLOTS;

		if (!page->first_record)
			page->first_record = position;
		*record_at(pages, position) = encode(slot);
		store_times(record_at(pages, position), slot, now);
		*slot_word(pages, slot->number) = SLOT_RECORD + position - page->first_record;
	}
}

void pages_read(const struct pages *pages, struct table *table)
{
	const struct slot_record *record;

	table->owners = xalloc_resident(table->size, sizeof(*table->owners));
	for (uint32_t number = 0; number < table->size; number += PAGE_SLOTS)
		memcpy(table->owners + number, slot_word(pages, number),
		       MIN(PAGE_SLOTS, table->size - number) * sizeof(*table->owners));
	for (size_t at = 0; (record = next_record(pages, &at));) {
		struct slot slot = decode(record);

		table_add_slot(table, &slot);
		table->owners[record->slot] = record->current;
	}
}

struct slot pages_read_slot(const struct pages *pages, uint32_t number)
{
	uint16_t word = pages->array.memory ? *slot_word(pages, number) : 0;
	const struct slot_record *record = word ? record_of(pages, number, word) : NULL;

	return record ? decode(record)
		      : (struct slot){ .number = number, .current = word, .settled = word };
}

void pages_carry_marks(const struct pages *old, const struct pages *next)
{
	const struct slot_record *record;

	for (size_t at = 0; (record = next_record(old, &at));) {
		struct slot_record *successor =
			record->held ? record_of(next, record->slot, *slot_word(next, record->slot))
				     : NULL;

		if (successor)
			successor->held = true;
	}
}

/* A packet may see one step of settling without the other, which on a quiet slot is safe. */
static void store_aged(struct slot_record *record, const struct slot *was, const struct slot *slot,
		       uint32_t now)
{
	if (was->held)
		record->held = false;
	if (was->in_handover != slot->in_handover || was->learning != slot->learning) {
		__atomic_store_n(&record->flags, flags_of(slot), __ATOMIC_RELEASE);
		__atomic_store_n(&record->settled, slot->settled, __ATOMIC_RELEASE);
	}
	if (was->earlier[0] && !slot->earlier[0])
		memset(record->earlier, 0, sizeof(record->earlier));
	if (was->held || was->began != slot->began || was->quiet_since != slot->quiet_since ||
	    was->changed != slot->changed)
		store_times(record, slot, now);
}

struct handover_counts pages_age(const struct pages *pages, const struct slot_ageing *ageing)
{
	struct handover_counts counts = {};
	struct slot_record *record;

	for (size_t at = 0; (record = next_record(pages, &at));) {
		struct slot was = decode(record), slot = was;
		bool needs_record = handover_age(&slot, ageing, &counts);

		store_aged(record, &was, &slot, ageing->now);
		if (needs_record)
			continue;
		/* The record's contents stay, for a packet that has just read the slot. */
		__atomic_store_n(slot_word(pages, slot.number), slot.current, __ATOMIC_RELEASE);
		record->flags = 0;
	}
	return counts;
}
