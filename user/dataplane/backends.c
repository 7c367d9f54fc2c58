#include "dataplane/backends.h"

#include <bpf/bpf.h>
#include <stdlib.h>
#include <string.h>

void backend_begin(const struct dataplane *dataplane, uint16_t id, const struct counter *counted)
{
	struct shared *shared = dataplane->shared;

	shared->backends[id] = (struct backend_record){ .serial = shared->backends[id].serial + 1 };
	shared->extras[id] = (struct backend_extra){ .base = *counted };
}

/*
 * Word by word, so that a MAC, which is all that usually changes, is never seen in halves. A packet
 * that meets a change of route may pair the old interface with the new MAC, and is then lost as it
 * might have been on the old route.
 */
void backend_write(struct shared *shared, uint16_t id, const struct backend_update *record)
{
	struct backend_extra *extra = &shared->extras[id];
	struct backend_record next = record->backend;
	__u64 words[sizeof(next) / sizeof(__u64)];
	__u64 *place = (__u64 *)&shared->backends[id];

	if (memcmp(extra->vlans, record->vlans, sizeof(extra->vlans)) != 0)
		memcpy(extra->vlans, record->vlans, sizeof(extra->vlans));
	if (extra->share != record->share)
		extra->share = record->share;
	next.serial = shared->backends[id].serial;
	memcpy(words, &next, sizeof(next));
	for (size_t i = 0; i < ARRAY_SIZE(words); i++)
		if (__atomic_load_n(&place[i], __ATOMIC_RELAXED) != words[i])
			__atomic_store_n(&place[i], words[i], __ATOMIC_RELEASE);
}

/* The service stays, since entries that still name the backend are counted under it. */
void backend_end(struct shared *shared, uint16_t id)
{
	__atomic_store_n(&shared->backends[id].flags, 0, __ATOMIC_SEQ_CST);
}

struct counters *counters_new(const struct dataplane *dataplane)
{
	struct counters *counters =
		xcalloc(1, sizeof(*counters) + dataplane->cpu_count * sizeof(struct counter_group));

	counters->dataplane = dataplane;
	return counters;
}

void counters_refresh(struct counters *counters)
{
	memset(counters->fresh, 0, sizeof(counters->fresh));
}

const struct counter *counters_of_id(struct counters *counters, uint16_t id)
{
	uint32_t number = id / COUNTER_GROUP;
	struct counter_group *sum = &counters->sums[number];

	if (!counters->fresh[number] &&
	    !bpf_map_lookup_elem(counters->dataplane->counters, &number, counters->per_cpu)) {
		*sum = counters->per_cpu[0];
		for (int cpu = 1; cpu < counters->dataplane->cpu_count; cpu++) {
			for (int i = 0; i < COUNTER_GROUP; i++) {
				sum->of[i].packets += counters->per_cpu[cpu].of[i].packets;
				sum->of[i].bytes += counters->per_cpu[cpu].of[i].bytes;
			}
		}
		counters->fresh[number] = true;
	}
	return &sum->of[id % COUNTER_GROUP];
}

struct counter counters_of_backend(struct counters *counters, uint16_t id)
{
	const struct counter *base = &counters->dataplane->shared->extras[id].base;
	const struct counter *all = counters_of_id(counters, id);

	return (struct counter){ all->packets - base->packets, all->bytes - base->bytes };
}

struct cpu_state counters_of_program(const struct dataplane *dataplane)
{
	struct cpu_state *cpus = xcalloc(dataplane->cpu_count, sizeof(*cpus)), sum = {};
	uint32_t zero = 0;

	bpf_map_lookup_elem(dataplane->cpus, &zero, cpus);
	for (int cpu = 0; cpu < dataplane->cpu_count; cpu++) {
		for (int i = 0; i < DROP_COUNT; i++)
			sum.drops[i] += cpus[cpu].drops[i];
		for (int i = 0; i < EVENT_COUNT; i++)
			sum.events[i] += cpus[cpu].events[i];
		sum.overflows += cpus[cpu].overflows;
	}
	free(cpus);
	return sum;
}
