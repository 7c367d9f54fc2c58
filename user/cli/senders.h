/* The flows that have sent to a draining backend, with their packet counts. */
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <sys/queue.h>

#include "util/address.h"

#define BUSIEST_SENDERS 3

struct sender {
	TAILQ_ENTRY(sender) entry;
	struct address_text source, destination;
	uint64_t packets, last_ms;
};

struct senders {
	void *tree;				/* for tsearch() */
	TAILQ_HEAD(sender_list, sender) by_age; /* the one that has been silent longest is first */
	size_t count;
	uint32_t window_ms; /* a flow counts as recent for this long after its last packet */
};

struct recent_senders {
	size_t strays; /* flows that were seen only once */
	size_t others;
	const struct sender
		*busiest[BUSIEST_SENDERS]; /* of the others; NULL where there are fewer */
};

void senders_init(struct senders *senders, uint32_t window_ms);
void senders_clear(struct senders *senders);
/* Counts a packet, and returns how many its flow has sent. `now` must never go back. */
uint64_t senders_count(struct senders *senders, const char *source, const char *destination,
		       uint64_t now);
struct recent_senders senders_recent(const struct senders *senders, uint64_t now);
