#include "dataplane/counters.h"

#include <bpf/bpf.h>
#include <string.h>

#include "dataplane/internal.h"

struct counter_cache {
	struct counter_group sums[BACKEND_IDS / COUNTER_GROUP];
	bool fresh[BACKEND_IDS / COUNTER_GROUP];
	struct counter_group per_cpu[];
};

struct counter_cache *counter_cache_new(int cpu_count)
{
	return xcalloc(1, sizeof(struct counter_cache) + cpu_count * sizeof(struct counter_group));
}

void counters_refresh(struct dataplane *dataplane)
{
	memset(dataplane->counter_cache->fresh, 0, sizeof(dataplane->counter_cache->fresh));
}

struct counter counters_of_id(struct dataplane *dataplane, uint16_t id)
{
	struct counter_cache *cache = dataplane->counter_cache;
	uint32_t number = id / COUNTER_GROUP;
	struct counter_group *sum = &cache->sums[number];

	if (!cache->fresh[number] &&
	    !bpf_map_lookup_elem(dataplane->counters, &number, cache->per_cpu)) {
		*sum = cache->per_cpu[0];
		for (int cpu = 1; cpu < dataplane->cpu_count; cpu++) {
			for (int i = 0; i < COUNTER_GROUP; i++) {
				sum->of[i].packets += cache->per_cpu[cpu].of[i].packets;
				sum->of[i].bytes += cache->per_cpu[cpu].of[i].bytes;
			}
		}
		cache->fresh[number] = true;
	}
	return sum->of[id % COUNTER_GROUP];
}

struct traffic counters_of_backend(struct dataplane *dataplane, uint16_t id)
{
	struct counter base = dataplane->shared->extras[id].base,
		       all = counters_of_id(dataplane, id);

	return (struct traffic){ all.packets - base.packets, all.bytes - base.bytes };
}

struct program_counts counters_of_program(const struct dataplane *dataplane)
{
	struct cpu_state *cpus = xcalloc(dataplane->cpu_count, sizeof(*cpus));
	struct program_counts counts = {
#define X(id, name, meaning) { name, 0 },
		.drops = { DROP_REASONS(X) },
#undef X
#define X(id, name) { name, 0 },
		.events = { EVENTS(X) },
#undef X
	};
	uint32_t zero = 0;

	bpf_map_lookup_elem(dataplane->cpus, &zero, cpus);
	for (int cpu = 0; cpu < dataplane->cpu_count; cpu++) {
		for (int i = DROP_NONE + 1; i < DROP_COUNT; i++)
			counts.drops[i - 1].count += cpus[cpu].drops[i];
		for (int i = 0; i < EVENT_COUNT; i++)
			counts.events[i].count += cpus[cpu].events[i];
		counts.overflows += cpus[cpu].overflows;
		counts.undeliverable +=
			cpus[cpu].drops[DROP_NO_BACKEND] + cpus[cpu].drops[DROP_NO_NEXT_HOP];
	}
	free(cpus);
	return counts;
}
