/*
 * The wait follows the daemon's stream of packet samples. Without one, it polls the status, which
 * has the packet count alone. Either way, a packet that was counted and not sampled is waited for.
 */
#include "cli/drain_wait.h"

#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "cli/api.h"
#include "cli/columns.h"
#include "cli/fields.h"
#include "cli/senders.h"
#include "config/duration.h"
#include "util/must.h"
#include "util/utf8.h"

#define POLL_MS 250
#define FIRST_PROGRESS_MS 1000
#define SLOWEST_PROGRESS_MS 60000
#define STATUS_NOT_FOUND 404
#define STILL_WAITING (-1)
#define STRAY_ADVICE "--ignore-strays does not wait for flows that are seen only once"

/*
 * A report's time is taken before its count. So after a report with packets, quiet counts from the
 * time of the next one, and the wait is never too short.
 */
struct quiet_timer {
	bool running;
	uint64_t since;
};

struct wait_state {
	const struct cli *cli;
	const struct drain_wait_options *options;
	int status;		  /* the exit status, or STILL_WAITING */
	uint64_t began, deadline; /* by now_ms(); deadline 0 is none */

	/* Times below are the reports' own, so one that is read late cannot shorten the wait. */
	uint64_t now;	       /* of the last report; 0 before the first */
	uint64_t clock_offset; /* from the daemon's clock to ours */
	bool clock_known;
	long long packets;
	struct quiet_timer any, without_strays;
	struct senders senders;
	uint64_t unsampled, unsampled_at;

	bool try_stream, streamed;
	bool warned, advised;
	bool redraws;	 /* progress is one line on a terminal */
	bool line_drawn; /* and that line is there now */
	uint64_t next_progress;
};

static uint64_t quiet_for(const struct wait_state *wait, const struct quiet_timer *timer)
{
	return timer->running ? wait->now - timer->since : 0;
}

static bool has_expired(const struct wait_state *wait, const struct quiet_timer *timer)
{
	return timer->running && quiet_for(wait, timer) >= wait->options->quiet_ms;
}

static void advance(struct quiet_timer *timer, bool had_packets, uint64_t now)
{
	if (!timer->running)
		timer->since = now;
	timer->running = !had_packets;
}

static const struct quiet_timer *deciding_timer(const struct wait_state *wait)
{
	return wait->options->ignore_strays ? &wait->without_strays : &wait->any;
}

/* What the wait is held by, in words. The caller frees it. */
static char *describe_traffic(const struct wait_state *wait, const struct recent_senders *recent)
{
	char *text;
	size_t size;
	FILE *out = must(open_memstream(&text, &size));
	uint64_t tenths = quiet_for(wait, deciding_timer(wait)) / 100;

	fprintf(out, "quiet for %.1fs of %s", tenths / 10.0,
		duration_text(wait->options->quiet_ms).s);
	if (recent->others)
		fprintf(out, "; %zu flow%s", recent->others, plural(recent->others));
	for (size_t i = 0; i < BUSIEST_SENDERS && recent->busiest[i]; i++)
		fprintf(out, "%s %s (%" PRIu64 " packets)", i ? "," : ":",
			recent->busiest[i]->source.s, recent->busiest[i]->packets);
	if (recent->others > BUSIEST_SENDERS)
		fputs(", ...", out);
	if (recent->strays)
		fprintf(out, "; %zu stray%s", recent->strays, plural(recent->strays));
	if (wait->unsampled)
		fprintf(out, "; %" PRIu64 " packet%s not sampled", wait->unsampled,
			plural(wait->unsampled));
	fclose(out);
	utf8_make_printable(must(text));
	return text;
}

static void erase_progress(struct wait_state *wait)
{
	if (wait->line_drawn)
		fputs("\r\033[K", stdout);
	wait->line_drawn = false;
}

/* With --json, stdout holds the daemon's answer and nothing else. */
static void say(struct wait_state *wait, char *line)
{
	erase_progress(wait);
	utf8_make_printable(line);
	fprintf(wait->cli->json ? stderr : stdout, "%s\n", line);
	flush_output();
	free(line);
}

/* Once a second on a terminal. Elsewhere at growing intervals, and only while packets arrive. */
static void show_progress(struct wait_state *wait)
{
	uint64_t now = now_ms(), waited = now - wait->began;

	if (now < wait->next_progress)
		return;
	wait->next_progress =
		now + (wait->redraws ? FIRST_PROGRESS_MS : MIN(2 * waited, SLOWEST_PROGRESS_MS));

	struct recent_senders recent = senders_recent(&wait->senders, wait->now);
	char *traffic = describe_traffic(wait, &recent);

	if (wait->redraws) {
		printf("\r%.*s\033[K", stdout_width() - 1, traffic);
		wait->line_drawn = true;
		flush_output();
	} else if (recent.others || recent.strays || wait->unsampled) {
		say(wait, xasprintf("after %" PRIu64 "s: %s", waited / 1000, traffic));
	}
	free(traffic);
}

static void finish(struct wait_state *wait)
{
	say(wait, xasprintf("%s has had no packet for %s%s", wait->options->backend,
			    duration_text(wait->options->quiet_ms).s,
			    has_expired(wait, &wait->any) ? "" : ", apart from strays"));
	wait->status = EXIT_DONE;
}

static void stop_waiting(struct wait_state *wait, const char *cause)
{
	erase_progress(wait);
	wait->status = refuse("stopped waiting: %s", cause);
}

static void time_out(struct wait_state *wait)
{
	struct recent_senders recent = senders_recent(&wait->senders, wait->now);
	bool only_strays = recent.strays && !recent.others && !wait->unsampled;
	char *traffic = describe_traffic(wait, &recent);

	erase_progress(wait);
	wait->status =
		refuse("timed out after %s, still waiting for %s, which stays drained: %s%s",
		       duration_text(wait->options->timeout_ms).s, wait->options->backend, traffic,
		       only_strays && !wait->options->ignore_strays ? "; " STRAY_ADVICE : "");
	free(traffic);
}

static bool is_past_deadline(const struct wait_state *wait)
{
	return wait->deadline && now_ms() >= wait->deadline;
}

static void count_packets(struct wait_state *wait, const json_t *report, bool first)
{
	long long packets = number_of(report, "packets"), sampled = count_of(report, "samples");
	/* A count that went back belongs to a backend that was deleted, or added again. */
	long long counted = packets >= wait->packets ? packets - wait->packets : packets;
	bool missed = !first && counted > sampled, repeated = false;

	/* Unsampled packets can hold the wait for up to twice the quiet time: see `doubtful`. */
	if (wait->now - wait->unsampled_at > 2ULL * wait->options->quiet_ms)
		wait->unsampled = 0;
	if (missed) {
		wait->unsampled += counted - sampled;
		wait->unsampled_at = wait->now;
	}
	FOREACH(sample, report, "samples")
		repeated |= senders_count(&wait->senders, text_of(sample, "source"),
					  text_of(sample, "destination"), wait->now) > 1;

	/* A flow's first sample is no stray if it may have sent one of the unsampled packets. */
	bool doubtful = sampled && wait->unsampled &&
			wait->now - wait->unsampled_at <= wait->options->quiet_ms;

	wait->packets = packets;
	advance(&wait->any, first || missed || sampled, wait->now);
	advance(&wait->without_strays, first || missed || repeated || doubtful, wait->now);
}

/* A report is a line of the stream, or the backend's part of the status. */
static void take_report(struct wait_state *wait, const json_t *report, uint64_t time)
{
	bool first = !wait->now;

	wait->now = MAX(wait->now, time);
	count_packets(wait, report, first);
	if (text_is(report, "state", "up")) {
		char *cause = xasprintf("%s was enabled again", wait->options->backend);

		stop_waiting(wait, cause);
		free(cause);
	} else if (has_expired(wait, deciding_timer(wait))) {
		finish(wait);
	} else if (is_past_deadline(wait)) {
		time_out(wait);
	} else if (!wait->advised && has_expired(wait, &wait->without_strays) &&
		   senders_recent(&wait->senders, wait->now).strays) {
		say(wait, xstrdup("only strays hold the wait; " STRAY_ADVICE));
		wait->advised = true;
	} else {
		show_progress(wait);
	}
}

static bool read_reports(char *lines, void *context)
{
	struct wait_state *wait = context;

	wait->streamed = true;
	while (lines && wait->status == STILL_WAITING) {
		json_t *report = json_loads(strsep(&lines, "\n"), 0, NULL);
		uint64_t clock = number_of(report, "clock_ms");

		if (!clock) {
			stop_waiting(wait, "shuntd sent a line that is not a packet report");
		} else {
			if (!wait->clock_known)
				wait->clock_offset = MAX(now_ms(), wait->now) - clock;
			wait->clock_known = true;
			take_report(wait, report, clock + wait->clock_offset);
		}
		json_decref(report);
	}
	return wait->status == STILL_WAITING;
}

static void give_up(struct wait_state *wait, const struct error *err)
{
	if (is_past_deadline(wait))
		time_out(wait);
	else
		stop_waiting(wait, err->text);
}

/* Returns when the wait is over or the stream ends. The poll that follows tells why it ended. */
static void follow_stream(struct wait_state *wait)
{
	struct request request = { API_GET, "/v1/services", .deadline_ms = wait->deadline,
				   .reader = read_reports, .context = wait };
	struct error err;

	request_segment(&request, wait->options->service);
	request_segment(&request, "backends");
	request_segment(&request, wait->options->backend);
	request_segment(&request, "packets");
	wait->clock_known = false;
	if (!api_stream(wait->cli, &request, &err) || wait->status != STILL_WAITING)
		return;
	if (request.timed_out) {
		give_up(wait, &err);
		return;
	}
	/* The backend is gone, or the daemon is of a release without the stream. */
	if (request.status == STATUS_NOT_FOUND)
		wait->try_stream = false;
	if (request.status && wait->options->ignore_strays && !wait->streamed && !wait->warned) {
		erase_progress(wait);
		print_warning("strays are waited for too, since shuntd gives no packet samples: %s",
			      err.text);
		wait->warned = true;
	}
}

static void poll_status(struct wait_state *wait)
{
	uint64_t asked = now_ms();
	struct error err;
	json_t *backend = api_backend_status(wait->cli, wait->options->service,
					     wait->options->backend, wait->deadline, &err);

	if (backend)
		take_report(wait, backend, asked);
	else
		give_up(wait, &err);
	json_decref(backend);
}

int drain_wait(const struct cli *cli, const struct drain_wait_options *options)
{
	const char *terminal = getenv("TERM");
	struct wait_state wait = { cli, options, STILL_WAITING, .began = now_ms(),
				   .try_stream = true };

	wait.deadline = options->timeout_ms ? wait.began + options->timeout_ms : 0;
	wait.next_progress = wait.began + FIRST_PROGRESS_MS;
	wait.redraws =
		!cli->json && isatty(STDOUT_FILENO) && terminal && strcmp(terminal, "dumb") != 0;
	senders_init(&wait.senders, options->quiet_ms);
	flush_output();
	say(&wait, xasprintf("waiting until %s has had no packet for %s%s", options->backend,
			     duration_text(options->quiet_ms).s,
			     options->ignore_strays ? ", apart from strays" : ""));
	while (wait.status == STILL_WAITING) {
		if (wait.try_stream)
			follow_stream(&wait);
		if (wait.status == STILL_WAITING)
			poll_status(&wait);
		if (wait.status == STILL_WAITING)
			usleep(1000 * MIN(POLL_MS, options->quiet_ms));
	}
	senders_clear(&wait.senders);
	return wait.status;
}
