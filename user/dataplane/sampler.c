#include "dataplane/sampler.h"

#include <bpf/libbpf.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "dataplane/internal.h"

struct sampler {
	struct shared *shared;
	struct sample_credits *credits;
	struct ring_buffer *ring;
	sample_handler *handler;
	void *context;
};

static int on_record(void *context, void *data, size_t size)
{
	const struct sampler *sampler = context;
	const struct sample_record *record = data;

	if (!sampler->handler || size < sizeof(*record))
		return 0;

	const struct flow *flow = &record->flow;
	const struct packet_sample sample = {
		.source = { address_of(&flow->client, flow->ipv6), ntohs(flow->ports) },
		.destination = { address_of(&flow->vip, flow->ipv6), ntohs(flow->ports >> 16) },
		.length = record->length,
		.backend = record->backend,
	};

	sampler->handler(&sample, sampler->context);
	return 0;
}

struct sampler *sampler_open(const struct dataplane *dataplane, sample_handler *handler,
			     void *context, struct error *err)
{
	struct sampler *sampler = xcalloc(1, sizeof(*sampler));

	sampler->credits = map_data(dataplane, "sample_credits", sizeof(*sampler->credits));
	if (sampler->credits)
		sampler->ring = ring_buffer__new(
			bpf_object__find_map_fd_by_name(dataplane->object, "samples"), on_record,
			sampler, NULL);
	if (!sampler->credits || !sampler->ring) {
		fail_bpf(err, "open the packet sampler", errno);
		if (sampler->credits)
			munmap(sampler->credits, sizeof(*sampler->credits));
		free(sampler);
		return NULL;
	}
	/* Discard the credits and samples that an earlier sampler left. */
	memset(sampler->credits, 0, sizeof(*sampler->credits));
	sampler_read(sampler);
	sampler->handler = handler;
	sampler->context = context;
	sampler->shared = dataplane->shared;
	__atomic_store_n(&sampler->shared->sampling, 1, __ATOMIC_SEQ_CST);
	return sampler;
}

void sampler_close(struct sampler *sampler)
{
	__atomic_store_n(&sampler->shared->sampling, 0, __ATOMIC_SEQ_CST);
	ring_buffer__free(sampler->ring);
	munmap(sampler->credits, sizeof(*sampler->credits));
	free(sampler);
}

void sampler_allow(struct sampler *sampler, uint16_t backend, int32_t count)
{
	__atomic_store_n(&sampler->credits->of[backend], count, __ATOMIC_SEQ_CST);
}

/* The credits bound what arrives meanwhile, so this returns even under a flood. */
void sampler_read(struct sampler *sampler)
{
	ring_buffer__consume(sampler->ring);
}
