/*
 * simulation [EVENTS [SEED [FLOW]]] runs seed after seed until so many events have happened. With a
 * flow's number, it tells the story of the run and of that flow's packets.
 */
#include <stdarg.h>
#include <stdio.h>

#include "simulation.h"

#define STORMY_MS 600000
#define CALM_MS 130000 /* beyond the longest fault and the claim after it */

struct world world;

uint32_t draw(uint32_t below)
{
	uint64_t x = world.random += 0x9e3779b97f4a7c15;

	x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
	x = (x ^ x >> 27) * 0x94d049bb133111eb;
	return (x ^ x >> 31) % below;
}

bool once_in(uint32_t milliseconds)
{
	return draw(milliseconds) < STEP_MS;
}

static void print(const char *format, va_list args)
{
	printf("%9.2f ", (double)world.now / 1000);
	vprintf(format, args);
	putchar('\n');
}

void say(const char *format, ...)
{
	va_list args;

	va_start(args, format);
	if (world.followed_flow >= 0)
		print(format, args);
	va_end(args);
}

void fail(const char *format, ...)
{
	va_list args;

	va_start(args, format);
	print(format, args);
	va_end(args);
	printf("FAILED with seed %llu; to see what led to it: simulation 1 %llu FLOW\n",
	       (unsigned long long)world.seed, (unsigned long long)world.seed);
	fflush(stdout);
	_Exit(1);
}

struct address host_address(int host)
{
	return address_from(AF_INET, (uint8_t[]){ 192, 0, 2, 10 + host });
}

int host_of(const struct address *address)
{
	return address->bytes[3] - 10;
}

static void run_for(uint64_t milliseconds, bool calm)
{
	for (uint64_t end = world.now + milliseconds; world.now < end; world.now += STEP_MS) {
		world_step(calm);
		if (world.daemon_state == DAEMON_RUNS)
			daemon_step();
		oracle_step();
		clients_step(calm);
	}
}

static void run(uint64_t seed)
{
	world_begin(seed);
	kernel_reset();
	oracle_reset();
	clients_reset();
	daemon_start(&world.wish);
	run_for(STORMY_MS, false);
	run_for(CALM_MS + 2 * world.settings.idle_ms, true);
	if (!kernel_is_settled())
		fail("slots or entries are left, long after the last flow and the last fault");
	daemon_kill();
}

int main(int argc, char **argv)
{
	uint64_t wanted = argc > 1 ? strtoull(argv[1], NULL, 10) : 1000000;
	uint64_t first = argc > 2 ? strtoull(argv[2], NULL, 10) : 1, seed = first;

	world.followed_flow = argc > 3 ? strtol(argv[3], NULL, 10) : -1;
	while (world.events < wanted)
		run(seed++);
	kernel_reset();
	printf("{\"seeds\": %llu, \"events\": %llu, \"packets\": %llu, \"kept\": %llu, \"rode_out\": %llu, \"excused\": %llu, \"placed\": %llu, \"abandoned\": %llu}\n",
	       (unsigned long long)(seed - first), (unsigned long long)world.events,
	       (unsigned long long)world.packets, (unsigned long long)tally.kept,
	       (unsigned long long)tally.rode_out, (unsigned long long)tally.excused,
	       (unsigned long long)tally.placed, (unsigned long long)tally.abandoned);
	return 0;
}
