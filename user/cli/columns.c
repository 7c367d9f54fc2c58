#include "cli/columns.h"

#include <stdarg.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "cli/fields.h"
#include "util/base.h"
#include "util/utf8.h"

struct cell cell(enum style style, const char *format, ...)
{
	struct cell made = { .style = style };
	va_list args;

	va_start(args, format);
	vsnprintf(made.text, sizeof(made.text), format, args);
	va_end(args);
	return made;
}

struct cell amount_cell(double amount)
{
	const char *prefix = " kMGTPE";

	/* The limits are where rounding would add a digit. */
	for (; amount >= 999.5 && prefix[1]; prefix++)
		amount /= 1000;
	if (*prefix == ' ')
		return cell(STYLE_PLAIN, "%.0f", amount);
	return cell(STYLE_PLAIN, "%.*f%c", (amount < 9.995) + (amount < 99.95), amount, *prefix);
}

struct cell share_cell(double share)
{
	return cell(STYLE_PLAIN, "%.*f%%", share > 0 && share < 0.00995 ? 2 : 1, 100 * share);
}

struct cell state_cell(const char *state)
{
	if (!strcmp(state, "up"))
		return cell(STYLE_GOOD, "up");
	return cell(!strcmp(state, "down") ? STYLE_BAD : STYLE_NOTICE, "%s", state);
}

void columns_fit(struct columns *columns, const struct cell *row)
{
	for (int i = 0; i < MAX_COLUMNS; i++)
		columns->column[i].width = MAX(columns->column[i].width, (int)strlen(row[i].text));
}

int columns_close(struct columns *columns, int room)
{
	int width = 0, gaps = -1;

	for (struct column *column = columns->column; column < columns->column + MAX_COLUMNS;
	     column++) {
		if (!column->title)
			continue;
		column->width = MAX(column->width, (int)strlen(column->title));
		width += column->width;
		gaps++;
	}
	columns->gap = width + 2 * gaps <= room ? 2 : 1;
	return width + gaps * columns->gap;
}

void columns_draw(const struct columns *columns, const struct cell *row, pen *draw)
{
	for (int i = 0; i < MAX_COLUMNS; i++) {
		const struct column *column = &columns->column[i];
		char text[sizeof(row->text) + 8];

		if (!column->title)
			continue;
		snprintf(text, sizeof(text), "%*s%*s", i ? columns->gap : 0, "",
			 column->left ? -column->width : column->width,
			 row ? row[i].text : column->title);
		draw(row ? row[i].style : STYLE_DIM, text);
	}
}

void draw_text(pen *draw, enum style style, const char *format, ...)
{
	char text[2048];
	va_list args;

	va_start(args, format);
	vsnprintf(text, sizeof(text), format, args);
	va_end(args);
	utf8_make_printable(text);
	draw(style, text);
}

void draw_mode(pen *draw, const json_t *interface)
{
	if (text_is(interface, "mode", "native"))
		draw(STYLE_GOOD, "native XDP");
	else if (text_is(interface, "mode", "generic"))
		draw(STYLE_NOTICE, "generic XDP");
	else
		draw_text(draw, STYLE_BAD, "%s", text_of(interface, "mode"));
	if (!flag_of(interface, "up") && !text_is(interface, "mode", "missing"))
		draw(STYLE_BAD, ", link down");
}

void stdout_pen(enum style which, const char *text)
{
	if (which == STYLE_PLAIN)
		fputs(text, stdout);
	else
		printf("%s%s%s", style(which), text, style(STYLE_PLAIN));
}

int stdout_width(void)
{
	struct winsize size;

	return !ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) && size.ws_col ? size.ws_col : 80;
}
