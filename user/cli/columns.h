/* Rows of text in aligned columns, for stdout or for a screen. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "cli/output.h"

#define MAX_COLUMNS 8

struct cell {
	char text[48];
	enum style style;
};

/* A column with no title is left out. */
struct column {
	const char *title;
	bool left; /* text goes left, and numbers right */
	int width;
};

/* Set the titles, call columns_fit() for each row, and then columns_close(). */
struct columns {
	struct column column[MAX_COLUMNS];
	int gap;
};

/* Writes styled text, to stdout or to the screen of `shunt top`. */
typedef void pen(enum style style, const char *text);

/* The text must be ASCII. */
struct cell cell(enum style style, const char *format, ...) __attribute__((format(printf, 2, 3)));
/* In three digits, such as 999, 1.20k and 96.0M. */
struct cell amount_cell(double amount);
struct cell share_cell(double share);
struct cell state_cell(const char *state);

void columns_fit(struct columns *columns, const struct cell *row);
/* Narrows the gaps if the columns do not fit in `room`. Returns their total width. */
int columns_close(struct columns *columns, int room);
/* Draws the titles if row is NULL. */
void columns_draw(const struct columns *columns, const struct cell *row, pen *draw);

/* For text that may be the user's: it is made safe for a terminal. */
void draw_text(pen *draw, enum style style, const char *format, ...)
	__attribute__((format(printf, 3, 4)));
/* How the program is attached to an interface of the status. */
void draw_mode(pen *draw, const json_t *interface);

void stdout_pen(enum style which, const char *text);
/* Of the terminal; 80 if stdout is none. */
int stdout_width(void);
