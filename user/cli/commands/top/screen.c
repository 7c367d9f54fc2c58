#include "cli/commands/top/screen.h"

#include <curses.h>
#include <signal.h>
#include <stdlib.h>
#include <term.h>
#include <unistd.h>

/* term.h defines these names as macros. */
#undef columns
#undef lines

#include "cli/commands/top/view.h"
#include "util/base.h"

/* A pad this much wider than the screen cuts long lines off, where a window would wrap them. */
#define MARGIN 1024
#define SIGNAL_CHECK_MS 200

struct screen {
	long first; /* the line at the top of the list */
	enum order order;
	struct error last_error; /* why the last reading failed, or "" */
};

static WINDOW *pad;
static volatile sig_atomic_t leaving;

static void on_signal(int number)
{
	(void)number;
	leaving = true;
}

static void restore_terminal(void)
{
	if (!isendwin())
		endwin();
}

static void screen_pen(enum style which, const char *text)
{
	attr_t attributes = which == STYLE_BOLD	 ? A_BOLD
			    : which == STYLE_DIM ? A_DIM
						 : COLOR_PAIR(which);

	wattrset(pad, *style(which) ? attributes : A_NORMAL);
	waddstr(pad, text);
}

static int open_screen(void)
{
	static const int signals[] = { SIGINT, SIGTERM, SIGHUP, SIGQUIT };

	if (!newterm(NULL, stdout, stdin))
		return -1;
	if (!cursor_address) {
		endwin();
		return -1;
	}
	atexit(restore_terminal);
	for (size_t i = 0; i < ARRAY_SIZE(signals); i++)
		signal(signals[i], on_signal);
	cbreak();
	noecho();
	keypad(stdscr, true);
	curs_set(0);
	if (*style(STYLE_GOOD) && start_color() == OK && use_default_colors() == OK) {
		init_pair(STYLE_GOOD, COLOR_GREEN, -1);
		init_pair(STYLE_NOTICE, COLOR_YELLOW, -1);
		init_pair(STYLE_BAD, COLOR_RED, -1);
	}
	return 0;
}

static int list_height(void)
{
	return MAX(LINES - HEADING_LINES - 1, 1);
}

static void draw_footer(const struct screen *screen, long count)
{
	static const char *const orders[] = { "config", "busiest", "trouble" };

	if (*screen->last_error.text) {
		draw_text(screen_pen, STYLE_BAD, "stale: %s", screen->last_error.text);
		return;
	}
	draw_text(screen_pen, STYLE_DIM, "q: quit  s: sort (%s)", orders[screen->order]);
	if (count > list_height())
		draw_text(screen_pen, STYLE_DIM, "  arrows, PgUp, PgDn: scroll (%ld-%ld of %ld)",
			  screen->first + 1, screen->first + list_height(), count);
}

static void draw_screen(struct screen *screen, json_t *status)
{
	struct view view;

	pad = newpad(LINES + HEADING_LINES + 1, COLS + MARGIN);
	view_make(&view, status, screen->order, COLS);
	screen->first = MAX(MIN(screen->first, (long)view.count - list_height()), 0);
	for (int y = 0; y < HEADING_LINES; y++) {
		wmove(pad, y, 0);
		wclrtoeol(pad);
		draw_heading(&view, y, screen_pen);
	}
	for (int y = 0; y < list_height() && screen->first + y < (long)view.count; y++) {
		struct line line = view.lines[screen->first + y];

		/* The top line always names the service that is being scrolled through. */
		if (!y)
			line.backend = NULL;
		wmove(pad, HEADING_LINES + y, 0);
		draw_line(&view, &line, screen_pen);
	}
	wmove(pad, LINES - 1, 0);
	wclrtoeol(pad);
	draw_footer(screen, view.count);
	/* Or else getch() would paint the empty stdscr over the pad. */
	wnoutrefresh(stdscr);
	prefresh(pad, 0, 0, 0, 0, LINES - 1, COLS - 1);
	delwin(pad);
	view_free(&view);
}

static void handle_key(struct screen *screen, int key)
{
	int page = MAX(list_height() - 1, 1);

	if (key == 'q' || key == 'Q')
		leaving = true;
	else if (key == KEY_DOWN || key == 'j')
		screen->first++;
	else if (key == KEY_UP || key == 'k')
		screen->first--;
	else if (key == KEY_NPAGE || key == ' ')
		screen->first += page;
	else if (key == KEY_PPAGE || key == 'b')
		screen->first -= page;
	else if (key == KEY_HOME || key == 'g')
		screen->first = 0;
	else if (key == KEY_END || key == 'G')
		screen->first = INT32_MAX;
	else if (key == 's')
		*screen =
			(struct screen){ 0, (screen->order + 1) % ORDER_COUNT, screen->last_error };
	else if (key == '\f')
		clearok(curscr, true);
}

/* Returns ERR if none came by the deadline. A resize counts as a key. */
static int wait_for_key(uint64_t deadline)
{
	int key = ERR;

	for (uint64_t now; key == ERR && !leaving && (now = now_ms()) < deadline;) {
		timeout(MIN(deadline - now, SIGNAL_CHECK_MS));
		key = getch();
		if (!isatty(STDIN_FILENO))
			leaving = true;
	}
	return key;
}

int run_live_view(struct top_session *session)
{
	uint64_t due = now_ms() + MIN(session->interval_ms, 250);
	struct screen screen = { 0 };

	if (open_screen())
		return -1;
	while (!leaving) {
		if (now_ms() >= due) {
			/* The daemon may be restarting, so the last reading stays up. */
			if (!take_reading(session->cli, session->service, &session->reading,
					  &screen.last_error))
				screen.last_error.text[0] = 0;
			due = now_ms() + session->interval_ms;
		}
		draw_screen(&screen, session->reading.status);
		handle_key(&screen, wait_for_key(due));
	}
	restore_terminal();
	return 0;
}
