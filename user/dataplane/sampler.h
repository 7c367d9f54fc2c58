/* Samples the packets that are forwarded to chosen backends. Fast-path packets are not sampled. */
#pragma once

#include "util/address.h"

struct dataplane;
struct sampler;

/* An endpoint's port is 0 if the packet shows none, as a later fragment does. */
struct packet_sample {
	struct endpoint source, destination;
	uint32_t length; /* of the IP packet */
	uint16_t backend;
};

typedef void sample_handler(const struct packet_sample *sample, void *context);

/* Only one may be open at a time. It samples nothing until sampler_allow(). */
struct sampler *sampler_open(const struct dataplane *dataplane, sample_handler *handler,
			     void *context, struct error *err);
void sampler_close(struct sampler *sampler);

/*
 * Samples the backend's next `count` packets, in place of any earlier allowance. So sampling ends
 * by itself if the daemon dies.
 */
void sampler_allow(struct sampler *sampler, uint16_t backend, int32_t count);
/* Hands every waiting sample to the handler. A packet is counted before its sample can be read. */
void sampler_read(struct sampler *sampler);
