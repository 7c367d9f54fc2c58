/* What `shunt top` shows of one reading: a heading, and a line for each service and backend. */
#pragma once

#include "cli/columns.h"

#define HEADING_LINES 5

enum order {
	ORDER_CONFIG,
	ORDER_BUSIEST,
	ORDER_TROUBLE,
	ORDER_COUNT
};

struct line {
	json_t *service;
	json_t *backend; /* NULL on the service's own line */
	double full_bar; /* the share that fills the bar: the largest in the service */
	size_t position; /* in the config */
};

/* It points into the status, which must outlive it. */
struct view {
	json_t *status;
	struct line *lines;
	size_t count;
	struct columns columns;
	int address_width, bar_width;
};

void view_make(struct view *view, json_t *status, enum order order, int width);
void view_free(struct view *view);

/* Neither ends the line, nor cuts it to the width. */
void draw_heading(const struct view *view, int number, pen *draw);
void draw_line(const struct view *view, const struct line *line, pen *draw);
