#include <math.h>
#include <unistd.h>

#include "cli/commands/hash/commands.h"
#include "cli/commands/hash/mapping.h"
#include "cli/commands/hash/measure.h"
#include "cli/output.h"
#include "util/base.h"

#define DEFAULT_KEYS 1000000
/* Rendezvous visits every node for every key, so a long list gets fewer keys. */
#define MAX_NODE_VISITS 2000000000
#define BAR_WIDTH 3

/* The columns that have bars. */
enum {
	EXCESS = SCENARIOS,
	BAR_COLUMNS
};

static json_t *json_figure(double value)
{
	return isnan(value) ? json_null() : json_real(round(value * 1e6) / 1e6);
}

static json_t *result_json(const char *name, const struct figures *result)
{
	if (result->refused)
		return json_pack("{ssso?}", "name", name, "error",
				 json_string(result->error.message));
	return json_pack("{sssososososo sI}", "name", name, "peak_to_mean",
			 json_figure(result->peak), "join_moved", json_figure(result->moved[JOIN]),
			 "leave_moved", json_figure(result->moved[LEAVE]), "build_ms",
			 json_figure(result->build_ms), "lookup_ns", json_figure(result->lookup_ns),
			 "bytes", (json_int_t)result->bytes);
}

static void print_results_json(const struct measurement *measurement, const struct figures *results)
{
	json_t *algorithms = json_array();

	for (int i = 0; i < SHUNT_ALGORITHM_COUNT; i++)
		json_array_append_new(algorithms,
				      result_json(shunt_algorithm_name(i), &results[i]));
	print_json(json_pack("{sIsIsssososo}", "nodes", (json_int_t)measurement->nodes->count,
			     "keys", (json_int_t)measurement->keys, "leaver", measurement->leaver,
			     "join_minimum", json_figure(measurement->scenarios[JOIN].least),
			     "leave_minimum", json_figure(measurement->scenarios[LEAVE].least),
			     "algorithms", algorithms));
}

/* Prints blanks of the same width if stdout is no terminal, or the share is 0 or NAN. */
static void put_bar(double share)
{
	static const char *const eighths[] = { " ", "▏", "▎", "▍", "▌", "▋", "▊", "▉", "█" };
	int length = share > 0 && isatty(STDOUT_FILENO) ? (int)ceil(share * 8 * BAR_WIDTH) : 0;

	printf(" %s", style(STYLE_NOTICE));
	for (int i = 0; i < BAR_WIDTH; i++, length -= 8)
		fputs(eighths[MAX(MIN(length, 8), 0)], stdout);
	fputs(style(STYLE_PLAIN), stdout);
}

static void put_percent(double share)
{
	if (isnan(share))
		printf("%8s", "-");
	else
		printf("%7.2f%%", 100 * share);
}

static void print_row(const char *name, const struct figures *result, const double *worst)
{
	if (result->refused) {
		print_line("%-16s%s", name, result->error.message);
		return;
	}
	printf("%-16s%9.3f", name, result->peak);
	put_bar((result->peak - 1) / worst[EXCESS]);
	for (int i = 0; i < SCENARIOS; i++) {
		put_percent(result->moved[i]);
		put_bar(result->moved[i] / worst[i]);
	}
	printf("%9.2f%10.0f%8.1f\n", result->build_ms, result->lookup_ns, result->bytes / 1024.0);
}

static void print_results(const struct measurement *measurement, const struct figures *results)
{
	double worst[BAR_COLUMNS] = { 0 };

	for (int i = 0; i < SHUNT_ALGORITHM_COUNT; i++) {
		worst[EXCESS] = fmax(worst[EXCESS], results[i].peak - 1);
		for (int scenario = 0; scenario < SCENARIOS; scenario++)
			worst[scenario] = fmax(worst[scenario], results[i].moved[scenario]);
	}
	printf("%s%-16s%9s%12s%12s%13s%10s%8s%s\n", style(STYLE_BOLD), "algorithm", "peak/mean",
	       "join", "leave", "build ms", "lookup ns", "mem KiB", style(STYLE_PLAIN));
	for (int i = 0; i < SHUNT_ALGORITHM_COUNT; i++)
		print_row(shunt_algorithm_name(i), &results[i], worst);
	printf("%-16s%9.3f", "minimum", 1.0);
	for (int i = 0; i < SCENARIOS; i++) {
		put_bar(0);
		put_percent(measurement->scenarios[i].least);
	}
	printf("\n\n%zu keys on %zu nodes. Chance alone gives about the peak of rendezvous.\n",
	       measurement->keys, measurement->nodes->count);
	puts("join:  keys moved when a node is added at the end of the list.");
	print_line("leave: keys moved when %s is removed from the middle.", measurement->leaver);
}

int hash_compare(const struct cli *cli, int argc, char **argv)
{
	struct hash_arguments arguments = parse_hash_arguments(
		"shunt hash compare",
		"Measures each algorithm on these nodes: the fullest node's load over its\n"
		"share, the keys moved when a node joins and when one leaves, the time to\n"
		"build and to look a key up, and memory. It reads no keys.",
		TAKES_KEY_COUNT, argc, argv);
	struct figures results[SHUNT_ALGORITHM_COUNT];
	struct shunt_error error;
	struct measurement measurement;
	struct nodes nodes;

	if (shunt_check_table(NULL, 0, &arguments.options, &error))
		return refuse("%s", error.message);
	if (read_nodes(arguments.nodes, SHUNT_MAGLEV, &nodes))
		return EXIT_REFUSED;
	measurement_init(&measurement, &nodes,
			 (size_t)arguments.key_count
				 ?: MIN(DEFAULT_KEYS, MAX_NODE_VISITS / nodes.count));
	for (int i = 0; i < SHUNT_ALGORITHM_COUNT; i++) {
		arguments.options.algorithm = i;
		results[i] = measurement_run(&measurement, &arguments.options);
	}
	(cli->json ? print_results_json : print_results)(&measurement, results);
	measurement_free(&measurement);
	nodes_free(&nodes);
	return EXIT_DONE;
}
