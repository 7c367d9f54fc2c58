/* From a change to the revisions that it needs. */
#include <stdlib.h>
#include <string.h>

#include "api/http.h"
#include "daemon/interfaces.h"
#include "daemon/round.h"
#include "daemon/standing.h"

void list_add(struct list *list, void *item)
{
	if (!(list->count & (list->count - 1)))
		list->items = xreallocarray(list->items, 2 * list->count + 1, sizeof(*list->items));
	list->items[list->count++] = item;
}

/* Only second chance can make use of the coming owners. */
static struct service_config *staged_for(const struct state *state,
					 const struct service_config *config)
{
	struct service_config *staged = state->staged && config->second_chance
						? config_find_service(state->staged, config->name)
						: NULL;

	if (!staged || staged == config || service_config_compare_vip(staged, config) ||
	    staged->table_size != config->table_size)
		return NULL;
	return staged;
}

static int revise(struct round *round, struct service_config *config)
{
	struct daemon *daemon = round->daemon;
	struct service_config *staged = staged_for(&round->next, config);
	struct live_service *service = service_find(daemon, config) ?: service_new(daemon, config);

	if (!service)
		return failf(
			&round->err,
			"too many services came and went just now; try again in a few seconds");
	if (service->revision && service->revision->config == config &&
	    service->revision->staged == staged)
		return 0;

	struct revision *revision =
		revision_new(daemon, service, config, staged, round->change->dry_run, &round->err);

	if (revision) {
		service->claimed = true;
		list_add(&round->revisions, revision);
		return 0;
	}
	if (!service->revision) {
		ids_give(&daemon->service_ids, service->id, 0);
		free(service);
	}
	return fail_within(&round->err, "service %s", config->name);
}

/*
 * Both configs are sorted by name and share what did not change, so this compares pointers and
 * looks only at the services that differ.
 */
static int revise_services(struct round *round)
{
	const struct state *now = &round->daemon->state;
	const struct config *old = now->running, *next = round->next.running;
	size_t old_count = old ? old->service_count : 0, i = 0, j = 0;
	struct list replaced = {};
	int result = 0;

	while (!result && (i < old_count || j < next->service_count)) {
		if (i < old_count && j < next->service_count &&
		    old->services[i] == next->services[j]) {
			if (now->staged != round->next.staged)
				result = revise(round, next->services[j]);
			i++;
			j++;
			continue;
		}

		int order = i == old_count ? 1
			    : j == next->service_count
				    ? -1
				    : strcmp(old->services[i]->name, next->services[j]->name);

		if (order <= 0)
			list_add(&replaced, service_find(round->daemon, old->services[i++]));
		if (order >= 0)
			result = revise(round, next->services[j++]);
	}
	for (struct live_service *found = TAILQ_FIRST(&round->daemon->services); !old && found;
	     found = TAILQ_NEXT(found, link))
		list_add(&replaced, found);
	for (size_t k = 0; k < replaced.count; k++)
		if (!((struct live_service *)replaced.items[k])->claimed)
			list_add(&round->removed, replaced.items[k]);
	free(replaced.items);
	return result;
}

static int listen_for_metrics(struct round *round)
{
	const struct config *old = round->daemon->state.running;
	const struct endpoint *wanted = &round->next.running->metrics;

	if (!wanted->address.family || round->change->dry_run ||
	    (old && !address_compare(&old->metrics.address, &wanted->address) &&
	     old->metrics.port == wanted->port))
		return 0;
	round->metrics = http_listen_read_only(round->daemon->base, wanted, round->daemon->metrics,
					       &round->err);
	return round->metrics ? 0 : fail_within(&round->err, "metrics");
}

void round_prepare(struct round *round)
{
	struct daemon *daemon = round->daemon;

	round->outcome = change_propose(round->change, &daemon->state, &round->next, &round->err);
	if (round->outcome != OUTCOME_DONE)
		return;
	counters_refresh(daemon->counters);
	if (interfaces_claim(daemon, round->next.running, &round->err) ||
	    listen_for_metrics(round) || revise_services(round))
		round->outcome = OUTCOME_BAD;
}

bool round_is_pending(const struct round *round)
{
	bool pending = false;

	if (round->outcome != OUTCOME_DONE || round->change->dry_run)
		return false;
	for (size_t i = 0; i < round->revisions.count; i++) {
		struct revision *revision = round->revisions.items[i];

		standing_assess(round->daemon, revision);
		pending |= standing_is_pending(revision, true);
		/* Such probes travel by the backends' records. */
		if (revision->config->health.via_vip)
			standing_write(round->daemon, revision, true);
	}
	return pending;
}
