#include <limits.h>
#include <locale.h>
#include <time.h>
#include <unistd.h>

#include "cli/commands/top/screen.h"
#include "cli/commands/top/view.h"
#include "cli/options.h"

#define MIN_INTERVAL_MS 100

static void print_view(json_t *status)
{
	struct view view;

	view_make(&view, status, ORDER_CONFIG, stdout_width());
	for (int i = 0; i < HEADING_LINES; i++) {
		draw_heading(&view, i, stdout_pen);
		putchar('\n');
	}
	for (size_t i = 0; i < view.count; i++) {
		draw_line(&view, &view.lines[i], stdout_pen);
		putchar('\n');
	}
	view_free(&view);
}

static int print_readings(struct top_session *session, long count)
{
	struct timespec pause = { session->interval_ms / 1000,
				  session->interval_ms % 1000 * 1000000L };
	struct error err;

	for (long i = 0; i < count && !ferror(stdout); i++) {
		nanosleep(&pause, NULL);
		if (take_reading(session->cli, session->service, &session->reading, &err))
			return refuse("%s", err.text);
		if (session->cli->json) {
			print_json(json_incref(session->reading.status));
		} else {
			fputs(i ? "\n" : "", stdout);
			print_view(session->reading.status);
		}
		flush_output();
	}
	return EXIT_DONE;
}

int command_top(const struct cli *cli, int argc, char **argv)
{
	const char *interval = "1s";
	long count = 0;
	const struct option_spec options[] = {
		{ "interval", "T", "time between samples; 1s by default", .text = &interval },
		{ "count", "N", "print N samples in place of the live view", .number = &count,
		  .min = 1, .max = INT_MAX },
		{ 0 },
	};
	const struct usage usage = {
		"shunt top",
		"[SERVICE]",
		0,
		1,
		"Shows rates, health, handovers and drops, live. A backend's bar is its share of\n"
		"the packets, and the mark | its due: its share of the slots. Keys: q quits, s\n"
		"sorts; the arrows, PgUp, PgDn, Home and End scroll. With --json, or without a\n"
		"terminal, it prints one sample.",
		options,
	};
	struct top_session session = { cli,
				       .service = parse_arguments(&usage, argc, argv).items[0] };
	bool live = !count && !cli->json && isatty(STDIN_FILENO) && isatty(STDOUT_FILENO);
	int status = EXIT_DONE;
	struct error err;

	session.interval_ms = parse_time(usage.path, "--interval", interval);
	if (session.interval_ms < MIN_INTERVAL_MS)
		return usage_error(usage.path, "--interval must be at least %dms", MIN_INTERVAL_MS);
	if (take_reading(cli, session.service, &session.reading, &err))
		return refuse("%s", err.text);
	setlocale(LC_CTYPE, "");
	if (!live || run_live_view(&session))
		status = print_readings(&session, count ?: 1);
	json_decref(session.reading.status);
	return status;
}
