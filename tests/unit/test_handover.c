/* Random changes against a model of the connections, which follows docs/how-it-works.md. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdlib.h>

#include <cmocka.h>

#include "dataplane/handover.h"

#define SIZE 601 /* more than two pages */
#define BACKENDS 8
#define CONNECTIONS 4000
#define IDLE 50

struct connection {
	uint32_t slot, last_packet;
	uint16_t backend; /* 0: closed */
	bool has_entry;
};

struct world {
	struct table table;
	uint8_t fates[BACKEND_IDS];
	bool active[BACKENDS + 1];
	struct connection connections[CONNECTIONS];
	uint32_t now;
	uint64_t random;
	bool hand_over;
	unsigned int broken;
};

static uint32_t draw(struct world *world, uint32_t below)
{
	return mix(mix(++world->random)) % below;
}

static struct handover_counts rebuild(struct world *world, bool *differs)
{
	struct handover_rules rules = { .fates = world->fates,
					.now = world->now,
					.hand_over = world->hand_over };
	uint16_t owners[SIZE] = {};
	struct plan plan;

	for (uint64_t slot = 0; slot < SIZE; slot++)
		for (uint64_t id = 1; id <= BACKENDS; id++)
			if (world->active[id] &&
			    (!owners[slot] ||
			     mix(mix(slot << 8 | id)) > mix(mix(slot << 8 | owners[slot]))))
				owners[slot] = id;
	handover_plan(&world->table, owners, NULL, NULL, 0, &rules, &plan);
	free(world->table.array.memory);
	world->table.array.count = table_pages(SIZE, plan.count);
	world->table.array.memory = xcalloc(world->table.array.count, sizeof(union page));
	table_write(&world->table, owners, plan.records, plan.count);
	free(plan.records);
	for (uint32_t slot = 0; slot < SIZE; slot++)
		assert_int_equal(table_owner(&world->table, slot), owners[slot]);
	*differs = plan.differs;
	return plan.slots;
}

static void send_packet(struct world *world, struct connection *connection)
{
	bool opens = !connection->backend;

	if (opens)
		*connection = (struct connection){ .slot = draw(world, SIZE) };

	struct slot_record *record = table_record(&world->table, connection->slot);
	uint16_t current = table_owner(&world->table, connection->slot);
	uint16_t settled = record ? record->settled : current, to = settled;

	/* One new connection in four finds the flow table full. */
	if (opens && current != settled && draw(world, 4)) {
		connection->has_entry = true;
		to = current;
	} else if (record && connection->has_entry) {
		to = connection->backend;
	}
	if (record && to != current)
		record->stray = true;
	world->broken += !opens && to != connection->backend;
	connection->backend = to;
	connection->last_packet = world->now;
}

static void change(struct world *world)
{
	uint16_t id = 1 + draw(world, BACKENDS);
	bool fails = !draw(world, 4), differs;

	world->active[id] = !fails && !world->active[id];
	world->fates[id] = fails ? FATE_FAILED : FATE_ALIVE;
	for (size_t i = 0; fails && i < CONNECTIONS; i++)
		if (world->connections[i].backend == id)
			world->connections[i].backend = 0;
	rebuild(world, &differs);
	rebuild(world, &differs);
	assert_false(differs);
}

static unsigned int count_broken(uint64_t seed, bool hand_over)
{
	struct world *world = xcalloc(1, sizeof(*world));

	world->table.size = SIZE;
	world->random = seed << 32;
	world->hand_over = hand_over;
	for (world->now = 1; world->now < 1500; world->now++) {
		/* Calm spells let slots settle between bursts of changes. */
		if (world->now / 150 % 2 == 0 && !draw(world, 8))
			change(world);
		for (struct connection *each = world->connections;
		     each < world->connections + CONNECTIONS; each++) {
			if (!draw(world, 100))
				each->backend = 0;
			else if (!draw(world, 40) ||
				 (each->backend && world->now - each->last_packet == IDLE - 1))
				send_packet(world, each);
		}
		handover_age(&world->table, world->now, IDLE, 0);
	}
	handover_age(&world->table, world->now, IDLE, 0);
	assert_int_equal(handover_age(&world->table, world->now + IDLE + 1, IDLE, 0).handovers, 0);
	for (uint32_t slot = 0; slot < SIZE; slot++)
		assert_null(table_record(&world->table, slot));

	unsigned int broken = world->broken;

	free(world->table.array.memory);
	free(world);
	return broken;
}

static void no_connection_breaks_and_every_slot_settles(void **state)
{
	(void)state;
	for (uint64_t seed = 1; seed <= 5; seed++)
		assert_int_equal(count_broken(seed, true), 0);
}

static void connections_break_without_handover(void **state)
{
	(void)state;
	assert_true(count_broken(1, false) > 1000);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(no_connection_breaks_and_every_slot_settles),
		cmocka_unit_test(connections_break_without_handover),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
