#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <math.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "cli/api.h"
#include "cli/columns.h"
#include "cli/fields.h"
#include "cli/options.h"
#include "cli/pcap.h"
#include "util/base.h"

#define PATH "shunt trace"
#define GRACE_SECONDS 30

struct trace {
	const struct cli *cli;
	long count, seconds, rate;
	const char *pcap_path;
	FILE *pcap;
	int pcap_error;
	long seen;
};

static bool is_port(const char *text)
{
	char *end;
	long port = strtol(text, &end, 10);

	return !*end && port >= 1 && port <= UINT16_MAX;
}

/* The filter words are the API's query parameters. */
static void parse_filter(char **words, struct request *request)
{
	static const char *const keys[] = { "service", "client", "port", "backend", "drops" };
	bool given[ARRAY_SIZE(keys)] = { 0 };
	struct address address;
	struct error err;

	while (*words) {
		const char *key = *words++;
		size_t i = 0;

		while (i < ARRAY_SIZE(keys) && strcmp(key, keys[i]) != 0)
			i++;
		if (i == ARRAY_SIZE(keys))
			exit(usage_error(
				PATH,
				"'%s' is not a filter; give service, client, port, backend or drops",
				key));
		if (given[i])
			exit(usage_error(PATH, "'%s' may be given only once", key));
		given[i] = true;

		const char *value = !strcmp(key, "drops") ? "1" : *words++;

		if (!value)
			exit(usage_error(PATH, "'%s' needs a value", key));
		if (!strcmp(key, "port") && !is_port(value))
			exit(usage_error(PATH, "'%s' is not a port; give 1 to 65535", value));
		if ((!strcmp(key, "client") || !strcmp(key, "backend")) &&
		    address_parse(value, &address, &err))
			exit(usage_error(PATH, "%s", err.text));
		request_query(request, key, value);
	}
}

static void print_decision(json_t *decision)
{
	long long microseconds = llround(real_of(decision, "time") * 1e6);
	time_t seconds = microseconds / 1000000;
	char clock[16];
	struct tm parts;

	strftime(clock, sizeof(clock), "%T", localtime_r(&seconds, &parts));
	draw_text(stdout_pen, STYLE_DIM, "%s.%03lld", clock, microseconds / 1000 % 1000);
	draw_text(stdout_pen, STYLE_PLAIN, " %s %s > %s", text_of(decision, "protocol"),
		  text_of(decision, "source"), text_of(decision, "destination"));
	if (*text_of(decision, "service"))
		draw_text(stdout_pen, STYLE_BOLD, " %s", text_of(decision, "service"));
	if (json_is_integer(json_object_get(decision, "slot")))
		printf(" slot %lld", number_of(decision, "slot"));
	if (*text_of(decision, "backend"))
		draw_text(stdout_pen, STYLE_GOOD, " > %s", text_of(decision, "backend"));
	if (*text_of(decision, "drop"))
		draw_text(stdout_pen, STYLE_BAD, " drop: %s", text_of(decision, "drop"));
	else
		draw_text(stdout_pen, STYLE_PLAIN, " %s", text_of(decision, "why"));
	putchar('\n');
}

/* The file is truncated only now, so that a refused trace leaves an earlier capture intact. */
static void begin(struct trace *trace)
{
	if (trace->pcap && trace->pcap != stdout && ftruncate(fileno(trace->pcap), 0) &&
	    errno != EINVAL)
		trace->pcap_error = errno;
	if (trace->pcap)
		pcap_begin(trace->pcap);
	fprintf(stderr, "listening for %ld s, to at most %ld packets a second on each CPU\n",
		trace->seconds, trace->rate);
}

static void show(struct trace *trace, const char *line)
{
	json_t *decision = json_loads(line, 0, NULL);

	if (!decision)
		return;
	trace->seen++;
	if (trace->pcap)
		pcap_add(trace->pcap, real_of(decision, "time"), text_of(decision, "frame"),
			 number_of(decision, "length"));
	if (trace->pcap != stdout && trace->cli->json)
		puts(line);
	else if (trace->pcap != stdout)
		print_decision(decision);
	json_decref(decision);
}

static bool read_decisions(char *lines, void *context)
{
	struct trace *trace = context;

	if (!lines)
		begin(trace);
	while (lines && trace->seen < trace->count)
		show(trace, strsep(&lines, "\n"));
	if (trace->pcap && trace->pcap != stdout && fflush(trace->pcap))
		trace->pcap_error = errno;
	flush_output();
	return trace->seen < trace->count && !trace->pcap_error && !ferror(stdout);
}

static int follow(struct trace *trace, struct request *request)
{
	struct error err;

	request_number(request, "seconds", trace->seconds);
	request_number(request, "rate", trace->rate);
	request->silence_limit = trace->seconds + GRACE_SECONDS;
	request->reader = read_decisions;
	request->context = trace;
	request->stops_on_signal = true;

	int failed = api_stream(trace->cli, request, &err);

	if (trace->pcap && trace->pcap != stdout && fclose(trace->pcap) && !trace->pcap_error)
		trace->pcap_error = errno;
	if (failed)
		return refuse("%s", err.text);
	if (trace->pcap_error)
		return refuse("cannot write %s: %s", trace->pcap_path, strerror(trace->pcap_error));
	fprintf(stderr, "%ld packet%s\n", trace->seen, plural(trace->seen));
	return EXIT_DONE;
}

/* A capture holds clients' data, so only its owner may read it. */
static FILE *open_pcap(const char *path)
{
	if (!strcmp(path, "-"))
		return stdout;

	int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

	return fd < 0 ? NULL : fdopen(fd, "w");
}

int command_trace(const struct cli *cli, int argc, char **argv)
{
	struct trace trace = { cli, .count = LONG_MAX, .seconds = 60, .rate = 100 };
	const struct option_spec options[] = {
		{ "count", "N", "stop after N packets", .number = &trace.count, .min = 1,
		  .max = INT_MAX },
		{ "seconds", "N", "stop after N seconds; 60 by default", .number = &trace.seconds,
		  .min = 1, .max = 3600 },
		{ "rate", "N", "at most N packets a second on each CPU; 100 by default",
		  .number = &trace.rate, .min = 1, .max = 10000 },
		{ "write", "FILE", "also write a pcap; '-' writes only that, to stdout",
		  .text = &trace.pcap_path },
		{ 0 },
	};
	const struct usage usage = {
		PATH,
		"[FILTER]...",
		0,
		ANY_NUMBER,
		"Prints what happens to packets: flow, service, slot, backend and why, or the\n"
		"drop reason. A packet must match every filter:\n\n"
		"  service NAME         for that service\n"
		"  client ADDR          from that address\n"
		"  port N               from that port\n"
		"  backend ADDR         sent to that backend\n"
		"  drops                dropped",
		options,
	};
	struct request request = { API_GET, .path = "/v1/trace" };

	parse_filter(parse_arguments(&usage, argc, argv).items, &request);
	if (trace.pcap_path && !strcmp(trace.pcap_path, "-") && isatty(STDOUT_FILENO))
		exit(usage_error(PATH, "a pcap is not for a terminal; pipe it into 'tshark -r -'"));
	if (trace.pcap_path && !(trace.pcap = open_pcap(trace.pcap_path)))
		exit(refuse("cannot write %s: %s", trace.pcap_path, strerror(errno)));
	return follow(&trace, &request);
}
