#include "hash/circle.h"

static uint32_t bucket_of(uint64_t point, uint32_t buckets)
{
	return (point >> 32) * buckets >> 32;
}

static void insertion_sort(uint64_t *points, uint32_t count)
{
	for (uint32_t i = 1; i < count; i++) {
		uint64_t point = points[i];
		uint32_t at = i;

		for (; at && points[at - 1] > point; at--)
			points[at] = points[at - 1];
		points[at] = point;
	}
}

/* A counting sort into buckets of a point or two leaves little for the insertion sort to do. */
int shunt__circle_sort(struct circle *circle)
{
	uint32_t buckets = circle->count / 2 + 1;
	uint32_t *starts = calloc(buckets + 1, sizeof(*starts));
	uint64_t *sorted = calloc(circle->count, sizeof(*sorted));

	if (!starts || !sorted) {
		free(starts);
		free(sorted);
		return -1;
	}
	for (uint32_t i = 0; i < circle->count; i++)
		starts[bucket_of(circle->points[i], buckets) + 1]++;
	for (uint32_t i = 1; i < buckets; i++)
		starts[i] += starts[i - 1];
	for (uint32_t i = 0; i < circle->count; i++)
		sorted[starts[bucket_of(circle->points[i], buckets)]++] = circle->points[i];
	insertion_sort(sorted, circle->count);
	free(starts);
	free(circle->points);
	circle->points = sorted;
	return 0;
}
