#include "cli/answer.h"
#include "cli/columns.h"
#include "cli/fields.h"
#include "cli/options.h"

#define INDENT 2
/* A service with more backends than this gets a line that counts their states. */
#define FEW_BACKENDS 8

enum {
	BACKEND,
	STATE,
	WEIGHT,
	SLOTS,
	FLOWS,
	PACKETS,
	BYTES
};

static void print_interface(json_t *interface)
{
	draw_text(stdout_pen, STYLE_BOLD, "interface %s: ", text_of(interface, "name"));
	draw_mode(stdout_pen, interface);
	if (number_of(interface, "prog_id"))
		printf(", program %lld", number_of(interface, "prog_id"));
	putchar('\n');
}

static void print_drops(json_t *drops)
{
	const char *reason;
	json_t *count;
	int column = 0;

	stdout_pen(STYLE_BOLD, "drops:");
	json_object_foreach(drops, reason, count) {
		if (!json_integer_value(count))
			continue;

		struct cell item = cell(STYLE_BAD, " %s %s", reason,
					amount_cell(json_number_value(count)).text);

		if (column)
			putchar(',');
		if (column + (int)(strlen("drops:,") + strlen(item.text)) > stdout_width()) {
			printf("\n      ");
			column = 0;
		}
		stdout_pen(item.style, item.text);
		column += strlen(item.text) + 1;
	}
	puts(column ? "" : " none");
}

static void print_balancer(json_t *status)
{
	json_t *flows = json_object_get(status, "flows");

	FOREACH(interface, status, "interfaces")
		print_interface(interface);
	if (text_is(status, "node", "drained")) {
		stdout_pen(STYLE_BOLD, "node: ");
		stdout_pen(STYLE_NOTICE, "drained");
		puts(", so no VIP is announced");
	}
	if (flag_of(status, "staged")) {
		stdout_pen(STYLE_BOLD, "staged: ");
		puts("a config waits for 'shunt stage commit'");
	}
	stdout_pen(STYLE_BOLD, "flow table: ");
	printf("%lld of %lld entries, ", number_of(flows, "used"), number_of(flows, "capacity"));
	draw_text(stdout_pen, number_of(flows, "overflows") ? STYLE_NOTICE : STYLE_PLAIN,
		  "%lld overflow%s", number_of(flows, "overflows"),
		  plural(number_of(flows, "overflows")));
	putchar('\n');
	print_drops(json_object_get(status, "drops"));
}

static void fill_row(struct cell *row, json_t *service, json_t *backend)
{
	row[BACKEND] = cell(STYLE_PLAIN, "%s", text_of(backend, "address"));
	row[STATE] = state_cell(text_of(backend, "state"));
	row[WEIGHT] = cell(STYLE_PLAIN, "%lld", number_of(backend, "weight"));
	row[SLOTS] = share_cell(slot_share(service, backend, "slots"));
	row[FLOWS] = amount_cell(real_of(backend, "flows"));
	row[PACKETS] = amount_cell(real_of(backend, "packets"));
	row[BYTES] = amount_cell(real_of(backend, "bytes"));
}

/* The backend's name and why it is down go beside the row if there is room, or else under it. */
static void print_remark(json_t *backend, int room)
{
	const char *reason = text_of(backend, "reason"), *name = text_of(backend, "name");
	const char *colon = *reason ? ": " : "";
	const char *also = *reason && is_drained(backend) ? "; drained too" : "";
	const char *claim = *text_of(backend, "claim") ? "; keeps its open flows for now" : "";

	if (text_is(backend, "address", name))
		name = colon = "";

	int length = strlen(name) + strlen(colon) + strlen(reason) + strlen(also) + strlen(claim);

	if (!length)
		return;
	fputs(INDENT + length <= room ? "  " : "\n    ", stdout);
	draw_text(stdout_pen, STYLE_DIM, "%s%s%s%s%s", name, colon, reason, also, claim);
}

static void print_backends(json_t *service)
{
	struct columns columns = { .column = {
					   [BACKEND] = { .title = "BACKEND", .left = true },
					   [STATE] = { .title = "STATE", .left = true },
					   [WEIGHT] = { .title = "WEIGHT" },
					   [SLOTS] = { .title = "SLOTS" },
					   [PACKETS] = { .title = "PACKETS" },
					   [BYTES] = { .title = "BYTES" },
				   } };
	struct cell row[MAX_COLUMNS] = { 0 };
	int room = stdout_width() - INDENT;

	FOREACH(backend, service, "backends") {
		fill_row(row, service, backend);
		columns_fit(&columns, row);
		if (number_of(backend, "flows"))
			columns.column[FLOWS].title = "FLOWS";
	}
	room -= columns_close(&columns, room);
	printf("%*s", INDENT, "");
	columns_draw(&columns, NULL, stdout_pen);
	FOREACH(backend, service, "backends") {
		fill_row(row, service, backend);
		printf("\n%*s", INDENT, "");
		columns_draw(&columns, row, stdout_pen);
		print_remark(backend, room);
	}
	putchar('\n');
}

static void print_slot_count(json_t *service, const char *key, const char *what)
{
	long long slots = number_of(service, key);

	if (!slots)
		return;
	draw_text(stdout_pen, STYLE_NOTICE, "  %lld slot%s %s (%s)", slots, plural(slots), what,
		  share_cell(slot_share(service, service, key)).text);
	putchar('\n');
}

static void print_service(json_t *status, json_t *service)
{
	size_t backends = count_of(service, "backends");

	putchar('\n');
	draw_text(stdout_pen, STYLE_BOLD, "service %s: ", text_of(service, "name"));
	fputs(vip_text(service).s, stdout);
	if (number_of(status, "announce_table") && flag_of(service, "announced"))
		fputs(", announced", stdout);
	else if (number_of(status, "announce_table"))
		stdout_pen(STYLE_NOTICE, ", not announced");
	putchar('\n');
	print_line("  %s, %s by %s, %lld slots, digest %s", text_of(service, "forward"),
		   text_of(service, "algorithm"), text_of(service, "hash"),
		   number_of(service, "table_size"), text_of(service, "digest"));
	print_slot_count(service, "handover_slots", "in handover");
	print_slot_count(service, "second_chance_slots", "with a second chance");
	if (flag_of(service, "all_down"))
		stdout_pen(STYLE_BAD, "  every backend fails its health check\n");
	if (backends)
		print_backends(service);
	else
		stdout_pen(STYLE_BAD, "  no backends, so its packets are dropped\n");
	if (backends > FEW_BACKENDS)
		printf("  %zu backends: %zu up, %zu draining, %zu down\n", backends,
		       backends_in_state(service, "up"), backends_in_state(service, "draining"),
		       backends_in_state(service, "down"));
}

static void print_status(json_t *status)
{
	print_balancer(status);
	FOREACH(service, status, "services")
		print_service(status, service);
	if (!count_of(status, "services"))
		puts("\nno services; add one with 'shunt service add' or 'shunt apply'");
}

int command_status(const struct cli *cli, int argc, char **argv)
{
	const struct usage usage = {
		"shunt status",
		"[SERVICE]",
		0,
		1,
		.about =
			"Prints the interfaces, the drops, and each service with its backends. SLOTS is\n"
			"a backend's share of new flows. Counts are rounded; --json has them in full.",
	};
	struct request request = { API_GET, .path = "/v1/status" };

	request_query(&request, "service", parse_arguments(&usage, argc, argv).items[0]);
	return print_answer(cli, &request, print_status);
}
