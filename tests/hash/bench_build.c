/* How long a Maglev table takes to build, beside the paper's pseudocode in the same run. */
#include <time.h>

#include "fleet.h"
#include "plain_maglev.h"

#define BACKENDS 1000

struct job {
	const char *weights;
	uint32_t size, runs;
	uint32_t most;	/* weights are drawn from 1 to this */
	uint32_t first; /* but the first backend's is this */
};

static double milliseconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
	return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

static int compare_times(const void *a, const void *b)
{
	return (*(const double *)a > *(const double *)b) -
	       (*(const double *)a < *(const double *)b);
}

static double median(double *times, uint32_t count)
{
	qsort(times, count, sizeof(*times), compare_times);
	return times[count / 2];
}

/* Each run has other names, so that the branch predictor cannot learn a table. */
static void measure(const struct job *job)
{
	const struct shunt_options options = { .size = job->size };
	uint32_t *expected = xcalloc(job->size, sizeof(*expected));
	uint32_t *slots = xcalloc(job->size, sizeof(*slots));
	double plain[job->runs], ours[job->runs];
	uint64_t state = 1;

	for (uint32_t run = 0; run < job->runs; run++) {
		struct shunt_node *nodes = fleet_new(BACKENDS, run);

		fleet_weigh(nodes, BACKENDS, job->most, &state);
		nodes[0].weight = job->first;
		fleet_sort(nodes, BACKENDS);

		double start = milliseconds();

		plain_maglev(nodes, BACKENDS, job->size, expected);

		double middle = milliseconds();
		int status = shunt_fill_table(nodes, BACKENDS, &options, slots, NULL);

		ours[run] = milliseconds() - middle;
		plain[run] = middle - start;
		if (status || memcmp(slots, expected, job->size * sizeof(*slots)) != 0) {
			fprintf(stderr, "the tables differ at size %u\n", job->size);
			exit(1);
		}
		free(nodes);
	}

	double theirs = median(plain, job->runs), mine = median(ours, job->runs);

	printf("%-14s %8u %10.2f %10.2f %7.1f\n", job->weights, job->size, theirs, mine,
	       theirs / mine);
	free(slots);
	free(expected);
}

int main(void)
{
	static const struct job jobs[] = {
		{ "equal", 65537, 201, 1, 1 },		 { "equal", 655373, 41, 1, 1 },
		{ "equal", 5000011, 5, 1, 1 },		 { "1 to 100", 65537, 101, 100, 100 },
		{ "one of 65535", 65537, 11, 1, 65535 },
	};

	printf("Maglev tables for %d backends; medians of interleaved runs\n", BACKENDS);
	printf("%-14s %8s %10s %10s %7s\n", "weights", "slots", "plain ms", "shunt ms", "ratio");
	for (size_t i = 0; i < ARRAY_SIZE(jobs); i++)
		measure(&jobs[i]);
	return 0;
}
