#include "cli/commands/top/view.h"

#include <langinfo.h>
#include <math.h>
#include <stdlib.h>

#include "cli/fields.h"
#include "util/base.h"

#define INDENT "  "
/* The width of the other columns, their gaps and the shortest useful bar. */
#define WIDTH_BESIDE_ADDRESS 50
#define MIN_ADDRESS_WIDTH 15
#define MIN_BAR_WIDTH 16
#define MAX_BAR_WIDTH 60

enum {
	BACKEND,
	STATE,
	PACKETS,
	BITS,
	WEIGHT,
	SHARE
};

static double traffic_share(json_t *service, json_t *backend)
{
	return real_of(backend, "packets_per_second") /
	       (real_of(service, "packets_per_second") ?: 1);
}

static void fill_row(const struct view *view, const struct line *line, struct cell *row)
{
	json_t *backend = line->backend;
	const char *address = text_of(backend, "address");
	int excess = (int)strlen(address) - view->address_width;

	/* The end of an address is what tells backends apart. */
	row[BACKEND] = excess > 0 ? cell(STYLE_PLAIN, "..%s", address + excess + 2)
				  : cell(STYLE_PLAIN, "%s", address);
	row[STATE] = state_cell(text_of(backend, "state"));
	row[PACKETS] = amount_cell(real_of(backend, "packets_per_second"));
	row[BITS] = amount_cell(real_of(backend, "bits_per_second"));
	row[WEIGHT] = cell(STYLE_PLAIN, "%lld", number_of(backend, "weight"));
	row[SHARE] = share_cell(traffic_share(line->service, backend));
}

static double rank(const struct line *line, enum order order)
{
	if (order == ORDER_BUSIEST)
		return real_of(line->backend, "packets_per_second");
	if (order == ORDER_TROUBLE)
		return text_is(line->backend, "state", "down") -
		       text_is(line->backend, "state", "up");
	return 0;
}

static int compare_lines(const void *first, const void *second, void *order)
{
	const struct line *a = first, *b = second;
	double lead = rank(a, *(enum order *)order) - rank(b, *(enum order *)order);

	if (lead != 0)
		return lead > 0 ? -1 : 1;
	return (a->position > b->position) - (a->position < b->position);
}

static void add_service(struct view *view, json_t *service, enum order order)
{
	struct line *first = &view->lines[view->count + 1];
	struct cell row[MAX_COLUMNS] = { 0 };
	double full_bar = 0;

	FOREACH(backend, service, "backends")
		full_bar = fmax(full_bar, fmax(traffic_share(service, backend),
					       slot_share(service, backend, "slots")));
	view->lines[view->count++] = (struct line){ .service = service };
	FOREACH(backend, service, "backends") {
		view->lines[view->count] =
			(struct line){ service, backend, full_bar ?: 1, backend_index };
		fill_row(view, &view->lines[view->count++], row);
		columns_fit(&view->columns, row);
	}
	qsort_r(first, count_of(service, "backends"), sizeof(*first), compare_lines, &order);
}

void view_make(struct view *view, json_t *status, enum order order, int width)
{
	size_t count = 1;

	FOREACH(service, status, "services")
		count += 1 + count_of(service, "backends");
	/* Minimum widths keep the columns from moving between updates. */
	*view = (struct view){
		.status = status,
		.lines = xcalloc(count, sizeof(*view->lines)),
		.address_width = MAX(width - WIDTH_BESIDE_ADDRESS, MIN_ADDRESS_WIDTH),
		.columns.column = {
			[BACKEND] = { .title = "BACKEND", .left = true },
			[STATE] = { .title = "STATE", .left = true, .width = strlen("draining") },
			[PACKETS] = { .title = "PKT/S" },
			[BITS] = { .title = "BIT/S" },
			[WEIGHT] = { .title = "WEIGHT" },
			[SHARE] = { .title = "SHARE", .width = strlen("100.0%") },
		},
	};
	FOREACH(service, status, "services")
		add_service(view, service, order);

	/* The bar has a space before it, and may have its mark after it. */
	int room = width - (int)strlen(INDENT) - 2;

	room -= columns_close(&view->columns, room - MIN_BAR_WIDTH);
	view->bar_width = MIN(room, MAX_BAR_WIDTH);
}

void view_free(struct view *view)
{
	free(view->lines);
}

static void draw_rates(json_t *object, pen *draw)
{
	draw_text(draw, STYLE_PLAIN, "%s pkt/s  %s bit/s",
		  amount_cell(real_of(object, "packets_per_second")).text,
		  amount_cell(real_of(object, "bits_per_second")).text);
}

static void draw_traffic(json_t *status, pen *draw)
{
	draw(STYLE_BOLD, "traffic  ");
	draw_rates(status, draw);
	if (text_is(status, "node", "drained"))
		draw(STYLE_NOTICE, "  node drained");
	FOREACH(interface, status, "interfaces") {
		draw_text(draw, STYLE_PLAIN, "  %s: ", text_of(interface, "name"));
		draw_mode(draw, interface);
	}
}

static void draw_backends(json_t *status, pen *draw)
{
	static const char *const states[] = { "up", "draining", "down" };
	json_t *flows = json_object_get(status, "flows");

	draw(STYLE_BOLD, "backends ");
	for (size_t i = 0; i < ARRAY_SIZE(states); i++) {
		size_t count = 0;

		FOREACH(service, status, "services")
			count += backends_in_state(service, states[i]);
		if (count || !i)
			draw_text(draw, state_cell(states[i]).style, "%zu %s  ", count, states[i]);
	}
	draw_text(draw, STYLE_PLAIN, "flow table: %s of %s",
		  amount_cell(real_of(flows, "used")).text,
		  amount_cell(real_of(flows, "capacity")).text);
	if (number_of(flows, "overflows"))
		draw_text(draw, STYLE_NOTICE, ", %s over",
			  amount_cell(real_of(flows, "overflows")).text);
}

static void draw_drops(json_t *status, pen *draw)
{
	json_t *rates = json_object_get(status, "drops_per_second"), *count;
	const char *reason;
	double total = 0;

	draw(STYLE_BOLD, "drops    ");
	json_object_foreach(json_object_get(status, "drops"), reason, count)
		total += json_number_value(count);
	if (total > 0)
		draw_text(draw, STYLE_PLAIN, "%s in all", amount_cell(total).text);
	else
		draw(STYLE_PLAIN, "none");
	json_object_foreach(rates, reason, count)
		if (json_number_value(count) > 0)
			draw_text(draw, STYLE_BAD, "  %s %s/s", reason,
				  amount_cell(ceil(json_number_value(count))).text);
}

void draw_heading(const struct view *view, int number, pen *draw)
{
	static void (*const summaries[])(json_t * status,
					 pen * draw) = { draw_traffic, draw_backends, draw_drops };

	if (number < (int)ARRAY_SIZE(summaries))
		summaries[number](view->status, draw);
	if (number < HEADING_LINES - 1)
		return;
	draw(STYLE_PLAIN, INDENT);
	columns_draw(&view->columns, NULL, draw);
	if (view->bar_width >= MIN_BAR_WIDTH)
		draw(STYLE_DIM, " (| is its due)");
}

static void draw_service(json_t *service, pen *draw)
{
	size_t up = backends_in_state(service, "up");
	enum style health = backends_in_state(service, "down") ? STYLE_NOTICE : STYLE_GOOD;

	draw_text(draw, STYLE_BOLD, "%s", text_of(service, "name"));
	draw_text(draw, up ? health : STYLE_BAD, "  %zu/%zu up  ", up,
		  count_of(service, "backends"));
	draw_rates(service, draw);
	if (number_of(service, "handover_slots"))
		draw_text(draw, STYLE_NOTICE, "  handover %s",
			  share_cell(slot_share(service, service, "handover_slots")).text);
	draw_text(draw, STYLE_DIM, "  %s", vip_text(service).s);
}

/* The bar is its share of the packets, and the mark its share of the slots. */
static void draw_bar(const struct view *view, const struct line *line, pen *draw)
{
	const char *block = strcmp(nl_langinfo(CODESET), "UTF-8") != 0 ? "#" : "■";
	double scale = MAX(view->bar_width, 0) / line->full_bar;
	long length = lround(scale * traffic_share(line->service, line->backend));
	long mark = lround(scale * slot_share(line->service, line->backend, "slots"));

	if (!number_of(line->backend, "slots"))
		mark = -1;
	for (long at = 0; at < length || at <= mark; at++) {
		if (!at)
			draw(STYLE_PLAIN, " ");
		if (at == mark)
			draw(STYLE_PLAIN, "|");
		else
			draw(STYLE_GOOD, at < length ? block : " ");
	}
}

/* A backend with no slots gets no packets, so the reason is shown in place of its figures. */
static void draw_reason(const struct view *view, const struct line *line, const struct cell *row,
			pen *draw)
{
	struct columns first = view->columns;

	for (int i = STATE + 1; i < MAX_COLUMNS; i++)
		first.column[i].title = NULL;
	first.column[STATE].width = 0;
	columns_draw(&first, row, draw);
	draw_text(draw, STYLE_DIM, "  %s", text_of(line->backend, "reason"));
}

void draw_line(const struct view *view, const struct line *line, pen *draw)
{
	struct cell row[MAX_COLUMNS] = { 0 };

	if (!line->backend) {
		draw_service(line->service, draw);
		return;
	}
	fill_row(view, line, row);
	draw(STYLE_PLAIN, INDENT);
	if (*text_of(line->backend, "reason") && !number_of(line->backend, "slots")) {
		draw_reason(view, line, row, draw);
		return;
	}
	columns_draw(&view->columns, row, draw);
	draw_bar(view, line, draw);
}
