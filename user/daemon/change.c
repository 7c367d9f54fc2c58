#include "daemon/change.h"

#include <stdlib.h>

#include "daemon/snapshot.h"

struct change *change_new(enum change_kind kind,
			  void (*done)(void *, enum outcome, json_t *, const char *), void *context)
{
	struct change *change = xcalloc(1, sizeof(*change));

	change->kind = kind;
	change->done = done;
	change->context = context;
	return change;
}

void change_free(struct change *change)
{
	state_release(&change->state, &(struct state){});
	free((char *)change->edit.service);
	free((char *)change->edit.backend);
	free((char *)change->edit.body);
	snapshot_free(change->snapshot);
	free(change);
}

void state_release(struct state *state, const struct state *other)
{
	if (state->running && state->running != other->running)
		config_free(state->running);
	if (state->staged && state->staged != other->staged)
		config_free(state->staged);
	state->running = state->staged = NULL;
}

static struct config *take(struct config **config, const struct config *running)
{
	struct config *taken = *config;

	*config = NULL;
	if (taken)
		config_share_services(taken, running);
	return taken;
}

static enum outcome propose(struct change *change, const struct state *now, struct state *next,
			    struct error *err)
{
	bool not_found = false;

	switch (change->kind) {
	case CHANGE_START:
		*next = change->state;
		change->state = (struct state){};
		break;
	case CHANGE_APPLY:
		next->running = take(&change->state.running, now->running);
		next->file_digest = change->state.file_digest ?: now->file_digest;
		if (now->staged && config_equal(now->staged, next->running))
			next->staged = NULL;
		break;
	case CHANGE_STAGE:
		next->staged = take(&change->state.running, now->running);
		break;
	case CHANGE_COMMIT:
		if (!now->staged) {
			failf(err,
			      "no config is staged; stage one with `shunt apply FILE --stage`");
			return OUTCOME_NOT_FOUND;
		}
		next->running = config_clone(now->staged);
		next->staged = NULL;
		config_share_services(next->running, now->running);
		break;
	case CHANGE_EDIT:
		next->running = config_edit(now->running, &change->edit, &not_found, err);
		if (!next->running)
			return not_found ? OUTCOME_NOT_FOUND : OUTCOME_BAD;
		break;
	case CHANGE_NODE:
		if (!now->running->announce_table) {
			failf(err,
			      "this balancer announces no routes; set `announce: {table: N}` in its config");
			return OUTCOME_BAD;
		}
		next->node_drained = change->state.node_drained;
		break;
	case CHANGE_IMPORT:
	case CHANGE_DETACH:
		break;
	}
	return OUTCOME_DONE;
}

enum outcome change_propose(struct change *change, const struct state *now, struct state *next,
			    struct error *err)
{
	*next = *now;

	enum outcome outcome = propose(change, now, next, err);
	bool whole = change->kind == CHANGE_APPLY || change->kind == CHANGE_COMMIT;

	if (outcome == OUTCOME_DONE && whole && !change->force &&
	    config_check_gentle(now->running, next->running, err))
		return OUTCOME_NEEDS_FORCE;
	return outcome;
}

json_t *state_diff(const struct state *from, const struct state *to)
{
	json_t *changes = from->running && from->running != to->running
				  ? config_diff(from->running, to->running)
				  : json_array();

	if (to->staged && to->staged != from->staged) {
		json_t *staged = config_diff(to->running, to->staged), *sentence;
		size_t i;

		json_array_foreach(staged, i, sentence)
			json_array_append_new(
				changes, json_sprintf("staged: %s", json_string_value(sentence)));
		json_decref(staged);
	}
	if (from->staged && !to->staged && from->running == to->running)
		json_array_append_new(changes, json_string("forget the staged config"));
	if (from->node_drained != to->node_drained)
		json_array_append_new(
			changes, json_string(to->node_drained ? "node: drain, withdrawing every VIP"
							      : "node: enable"));
	return changes;
}
