#include "reconcile/change.h"

#include <stdlib.h>
#include <string.h>

#include "sync/handover_export.h"

struct change *change_new(enum change_kind kind, change_done *done, void *context)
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
	free(change->text_name);
	handover_export_free(change->import);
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

bool change_is_whole(const struct change *change)
{
	return change->kind == CHANGE_START || change->kind == CHANGE_APPLY ||
	       change->kind == CHANGE_RELOAD || change->kind == CHANGE_COMMIT;
}

bool change_needs_reading(const struct change *change)
{
	return change->text || change->kind == CHANGE_RELOAD || change->kind == CHANGE_COMMIT;
}

static bool parses_to(const char *text, size_t size, const struct config *config)
{
	struct config *parsed = config_parse(text, size, "", &(struct error){});
	bool equal = parsed && config_equal(parsed, config);

	config_free(parsed);
	return equal;
}

/*
 * At the next start, the config file wins over the saved state if it was edited since it was
 * loaded. Applying, staging or committing what the file says counts as loading it.
 */
static uint64_t digest_if_own_file(const struct change *change, const char *config_path,
				   const struct state *now)
{
	size_t size;
	char *text = config_read_file(config_path, &size, &(struct error){});
	uint64_t digest = text ? state_file_digest(text, size) : 0;
	bool own = false;

	if (text && change->text)
		own = size == change->text_size && !memcmp(text, change->text, size);
	else if (text && now->staged && digest != now->file_digest)
		own = parses_to(text, size, now->staged);
	free(text);
	return own ? digest : 0;
}

static int read_own_file(struct change *change, const char *config_path, struct error *err)
{
	size_t size;
	char *text = config_read_file(config_path, &size, err);

	if (!text)
		return -1;
	change->state.running = config_parse(text, size, config_path, err);
	change->state.file_digest = state_file_digest(text, size);
	free(text);
	return change->state.running ? 0 : -1;
}

int change_read(struct change *change, const char *config_path, const struct state *now,
		struct error *err)
{
	if (change->kind == CHANGE_RELOAD)
		return read_own_file(change, config_path, err);
	if (change->kind == CHANGE_IMPORT) {
		change->import = handover_export_parse(change->text, change->text_size, err);
		return change->import ? 0 : -1;
	}
	change->state.file_digest = digest_if_own_file(change, config_path, now);
	if (!change->text)
		return 0;
	change->state.running =
		config_parse(change->text, change->text_size, change->text_name, err);
	return change->state.running ? 0 : -1;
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
	case CHANGE_RELOAD:
		next->running = take(&change->state.running, now->running);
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
	next->file_digest = change->state.file_digest ?: now->file_digest;

	enum outcome outcome = propose(change, now, next, err);

	if (outcome == OUTCOME_DONE && change_is_whole(change) && now->running && !change->force &&
	    config_check_gentle(now->running, next->running, err))
		return OUTCOME_NEEDS_FORCE;
	return outcome;
}
