#include "cli/senders.h"

#include <search.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "util/base.h"
#include "util/must.h"

/* Beyond this many, flows that are no longer recent are forgotten. */
#define REMEMBERED_SENDERS 100000

static int compare_senders(const void *left, const void *right)
{
	const struct sender *a = left, *b = right;

	return strcmp(a->source.s, b->source.s) ?: strcmp(a->destination.s, b->destination.s);
}

void senders_init(struct senders *senders, uint32_t window_ms)
{
	*senders = (struct senders){ .window_ms = window_ms };
	TAILQ_INIT(&senders->by_age);
}

void senders_clear(struct senders *senders)
{
	tdestroy(senders->tree, free);
	senders_init(senders, senders->window_ms);
}

static bool is_recent(const struct senders *senders, const struct sender *sender, uint64_t now)
{
	return now - sender->last_ms <= senders->window_ms;
}

static void forget_oldest(struct senders *senders, uint64_t now)
{
	struct sender *oldest = TAILQ_FIRST(&senders->by_age);

	if (senders->count < REMEMBERED_SENDERS || is_recent(senders, oldest, now))
		return;
	TAILQ_REMOVE(&senders->by_age, oldest, entry);
	tdelete(oldest, &senders->tree, compare_senders);
	senders->count--;
	free(oldest);
}

uint64_t senders_count(struct senders *senders, const char *source, const char *destination,
		       uint64_t now)
{
	struct sender *added = xcalloc(1, sizeof(*added));

	snprintf(added->source.s, sizeof(added->source.s), "%s", source);
	snprintf(added->destination.s, sizeof(added->destination.s), "%s", destination);

	struct sender *sender =
		*(struct sender **)must(tsearch(added, &senders->tree, compare_senders));

	if (sender == added) {
		forget_oldest(senders, now);
		senders->count++;
	} else {
		TAILQ_REMOVE(&senders->by_age, sender, entry);
		free(added);
	}
	TAILQ_INSERT_TAIL(&senders->by_age, sender, entry);
	sender->last_ms = now;
	return ++sender->packets;
}

static void rank(struct recent_senders *recent, const struct sender *sender)
{
	for (size_t i = 0; i < BUSIEST_SENDERS && sender; i++) {
		const struct sender *holder = recent->busiest[i];

		if (!holder || sender->packets > holder->packets) {
			recent->busiest[i] = sender;
			sender = holder;
		}
	}
}

struct recent_senders senders_recent(const struct senders *senders, uint64_t now)
{
	struct recent_senders recent = { 0 };
	const struct sender *sender;

	TAILQ_FOREACH_REVERSE(sender, &senders->by_age, sender_list, entry)
	{
		if (!is_recent(senders, sender, now))
			break;
		if (sender->packets == 1) {
			recent.strays++;
		} else {
			recent.others++;
			rank(&recent, sender);
		}
	}
	return recent;
}
