/* What happens to the balancer: its operator's edits, faults, pauses and restarts. */
#include <stdio.h>
#include <string.h>

#include "simulation.h"

#define DAEMON_PEACE_MS 6000 /* between one pause or restart and the next */
#define LONGEST_UNNOTICED_PAUSE_MS 1500

static const char *const fault_names[] = { "none", "refusal", "no ARP", "silence", "link down" };
static uint64_t shared_fault_until;
static enum fault shared_fault;

static uint32_t one_of(uint32_t a, uint32_t b, uint32_t c)
{
	return (uint32_t[]){ a, b, c }[draw(3)];
}

void world_begin(uint64_t seed)
{
	world = (struct world){ .seed = seed,
				.random = seed << 20,
				.now = 1000000,
				.events = world.events,
				.packets = world.packets,
				.followed_flow = world.followed_flow };

	struct settings *settings = &world.settings;

	settings->has_check = draw(4);
	settings->drop = !draw(3);
	settings->interval_ms = one_of(250, 500, 1000);
	settings->timeout_ms = one_of(200, 1000, 2000);
	settings->rise = 1 + draw(3);
	settings->fall = 1 + draw(3);
	settings->grace_ms = one_of(0, 12000, 25000);
	settings->idle_ms = one_of(4000, 15000, 60000);
	world.wish.on_80 = true;
	for (int host = 0; host < HOSTS; host++) {
		world.wish.listed[host] = host < 3 || draw(2);
		world.wish.weights[host] = 1;
	}
	shared_fault = FAULT_NONE;
	say("check %d, drop %d, interval %u, timeout %u, rise %u, fall %u, grace %u, idle %u",
	    settings->has_check, settings->drop, settings->interval_ms, settings->timeout_ms,
	    settings->rise, settings->fall, settings->grace_ms, settings->idle_ms);
}

static void print_service(FILE *out, const struct wish *wish, const char *port,
			  const char *protocol)
{
	const struct settings *settings = &world.settings;

	fprintf(out, "  %s-%s: {address: 198.51.100.1, port: %s, protocol: %s, table-size: %d,\n",
		protocol, port, port, protocol, TABLE_SIZE);
	fprintf(out, "    idle-timeout: %ums, fail-grace: %ums,%s\n", settings->idle_ms,
		settings->grace_ms, wish->max_load ? " max-load: 1.25," : "");
	if (settings->has_check)
		fprintf(out,
			"    when-all-down: %s, health: {type: tcp, port: 80, interval: %ums, timeout: %ums, rise: %u, fall: %u},\n",
			settings->drop ? "drop" : "use-all", settings->interval_ms,
			settings->timeout_ms, settings->rise, settings->fall);
	fputs("    backends: [", out);
	for (int host = 0; host < HOSTS; host++) {
		struct address address = host_address(host);

		if (wish->listed[host])
			fprintf(out, "{address: %s, weight: %u, drain: %s},",
				address_text(&address).s, wish->weights[host],
				wish->drained[host] ? "true" : "false");
	}
	fputs("]}\n", out);
}

struct config *wish_to_config(const struct wish *wish)
{
	struct error err;
	size_t size;
	char *text;
	FILE *out = open_memstream(&text, &size);

	fputs("interfaces: [eth0]\nservices:\n", out);
	if (wish->on_80)
		print_service(out, wish, "80", "tcp");
	if (wish->on_any)
		print_service(out, wish, "any", "tcp");
	print_service(out, wish, "53", "udp");
	fclose(out);

	struct config *config = config_parse(text, size, "wish", &err);

	if (!config)
		fail("%s", err.text);
	free(text);
	return config;
}

bool host_has(int host, enum fault fault)
{
	return world.hosts[host].alone == fault || world.hosts[host].shared == fault;
}

bool host_is_failing(int host)
{
	return world.hosts[host].alone || world.hosts[host].shared;
}

bool world_carries_packets(void)
{
	return shared_fault != FAULT_LINK && shared_fault != FAULT_SILENT;
}

static void edit_backend(struct wish *wish)
{
	int host = draw(HOSTS), listed = 0;

	for (int other = 0; other < HOSTS; other++)
		listed += wish->listed[other];
	if (!wish->listed[host])
		wish->listed[host] = true;
	else if (wish->drained[host] || !draw(3))
		wish->drained[host] = !wish->drained[host];
	else if (listed > 2 && !draw(3))
		wish->listed[host] = false;
	else
		wish->weights[host] = 1 + draw(3);
	say("edit: host %d listed %d, drained %d, weight %u", host, wish->listed[host],
	    wish->drained[host], wish->weights[host]);
}

static void edit(void)
{
	struct wish wish = world.wish;
	uint32_t kind = draw(10);

	if (kind == 0) {
		wish.max_load = !wish.max_load;
		say("edit: max-load %d", wish.max_load);
	} else if (kind < 3) {
		uint32_t ports = 1 + draw(3);

		wish.on_80 = ports & 1;
		wish.on_any = ports & 2;
		say("edit: port 80 %d, any %d", wish.on_80, wish.on_any);
	}
	if (kind > 1)
		edit_backend(&wish);
	oracle_note_edit(&world.wish, &wish);
	world.wish = wish;
	daemon_submit(&wish);
}

static enum fault draw_host_fault(void)
{
	return world.settings.has_check ? one_of(FAULT_REFUSES, FAULT_SILENT, FAULT_NO_ARP)
					: one_of(FAULT_SILENT, FAULT_SILENT, FAULT_NO_ARP);
}

static void begin_lone_fault(void)
{
	int host = draw(HOSTS);

	world.hosts[host].alone = draw_host_fault();
	world.hosts[host].alone_until = world.now + draw(one_of(3000, 15000, 90000));
	say("host %d: %s until %.2f", host, fault_names[world.hosts[host].alone],
	    (double)world.hosts[host].alone_until / 1000);
	oracle_note_lone_fault(host);
}

/* Hosts come back at different times, and now and then one stays away. */
static void begin_shared_fault(void)
{
	shared_fault = draw(3) ? draw_host_fault() : FAULT_LINK;
	shared_fault_until = world.now + 100 + draw(one_of(5000, 20000, 40000));
	say("all: %s until %.2f", fault_names[shared_fault], (double)shared_fault_until / 1000);
	oracle_note_shared_fault(shared_fault);
	for (int host = 0; host < HOSTS; host++) {
		uint32_t late = shared_fault == FAULT_LINK ? 0 : draw(draw(10) ? 4000 : 45000);

		world.hosts[host].shared = shared_fault;
		world.hosts[host].shared_until = shared_fault_until + late;
	}
	if (shared_fault == FAULT_LINK) {
		world.link_down = true;
		world.link_lost_at = world.now;
	}
}

static void end_faults(void)
{
	if (shared_fault && world.now >= shared_fault_until) {
		shared_fault = FAULT_NONE;
		world.link_down = false;
		world.events++;
	}
	for (struct host *host = world.hosts; host < world.hosts + HOSTS; host++) {
		if (world.now >= host->alone_until)
			host->alone = FAULT_NONE;
		if (world.now >= host->shared_until)
			host->shared = FAULT_NONE;
	}
}

static void upset_daemon(void)
{
	uint32_t gap = draw(one_of(1000, 8000, 70000));

	world.daemon_state = draw(2) ? DAEMON_PAUSED : DAEMON_DEAD;
	world.daemon_until = world.now + gap;
	world.daemon_gap_is_long =
		world.daemon_state == DAEMON_DEAD || gap > LONGEST_UNNOTICED_PAUSE_MS;
	say("daemon: %s for %u ms", world.daemon_state == DAEMON_DEAD ? "dead" : "paused", gap);
	if (world.daemon_state == DAEMON_DEAD)
		daemon_kill();
}

static void step_daemon(bool calm)
{
	if (world.daemon_state != DAEMON_RUNS && world.now >= world.daemon_until) {
		if (world.daemon_state == DAEMON_DEAD)
			daemon_start(NULL);
		world.daemon_state = DAEMON_RUNS;
		world.events++;
	}
	if (world.daemon_state == DAEMON_RUNS && daemon_is_idle())
		world.wish = *daemon_saved_wish();
	if (calm || world.daemon_state != DAEMON_RUNS)
		return;
	/* The middle of a change is the worst moment, so it is chosen often. */
	if (world.now > world.daemon_until + DAEMON_PEACE_MS &&
	    once_in(daemon_is_idle() ? 60000 : 3000)) {
		upset_daemon();
		world.events++;
	} else if (daemon_is_idle() && once_in(world.now / 100000 % 3 ? 5000 : 200000)) {
		edit();
		world.events++;
	}
}

void world_step(bool calm)
{
	end_faults();
	if (!calm && once_in(25000)) {
		begin_lone_fault();
		world.events++;
	}
	if (!calm && !shared_fault && once_in(50000)) {
		begin_shared_fault();
		world.events++;
	}
	step_daemon(calm);
}
