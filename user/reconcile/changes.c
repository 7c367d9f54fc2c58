#include "reconcile/changes.h"

#include "reconcile/steps.h"
#include "reconcile/worker.h"
#include "util/log.h"
#include "util/must.h"
#include "util/timer.h"

/* For a change that is decided, and whose tables cannot be built or swapped. */
#define STOP_PATIENCE_MS 30000

static const char stopping_text[] = "shuntd is stopping; nothing was changed";

struct changes {
	struct changes_parts parts;
	TAILQ_HEAD(, change) queue;
	struct event *timer;
	struct worker *worker;
	struct change *under_way; /* or NULL */
	const struct step *step;  /* these two are the worker's while it is busy */
	struct attempt attempt;
	bool waits, stopping;
};

static void answer(struct change *change, enum outcome outcome, json_t *result, const char *error)
{
	if (outcome != OUTCOME_DONE)
		json_decref(result);
	change->done(change->context, outcome, outcome == OUTCOME_DONE ? result : NULL, error);
	change_free(change);
}

/* Goes on to the next step that is needed, which may be the one at hand. */
static void find_step(struct changes *changes, const struct step *from)
{
	while (from->is_needed && !from->is_needed(&changes->attempt))
		from++;
	changes->step = from;
	changes->attempt.done_so_far = changes->attempt.deadline = 0;
}

static void begin(struct changes *changes)
{
	struct change *change = TAILQ_FIRST(&changes->queue);

	TAILQ_REMOVE(&changes->queue, change, link);
	changes->under_way = change;
	changes->attempt = (struct attempt){
		.parts = &changes->parts,
		.change = change,
		.outcome = OUTCOME_DONE,
		.next = *changes->parts.state,
		.batch = { .dataplane = changes->parts.kernel.dataplane,
			   .dry_run = change->dry_run,
			   .all_or_nothing = true,
			   .yield_to = reconciler_priority(changes->parts.reconciler) },
	};
	find_step(changes, change_steps);
}

static void end(struct changes *changes)
{
	struct attempt *attempt = &changes->attempt;

	changes->under_way = NULL;
	attempt_end(attempt);
	answer(attempt->change, attempt->outcome, attempt->answer, attempt->err.text);
	if (!TAILQ_EMPTY(&changes->queue))
		timer_set(changes->timer, 0);
}

static bool is_called_off(const struct changes *changes)
{
	const struct change *change = changes->attempt.change;

	return changes->stopping || (change->dry_run && change->abandoned);
}

/* Slow steps that follow one another share a worker. The loop learns how far it got at the end. */
static void work(void *context)
{
	struct changes *changes = context;
	struct attempt *attempt = &changes->attempt;

	do {
		changes->step->run(attempt);
		find_step(changes, changes->step + 1);
	} while (changes->step->is_slow && attempt->outcome == OUTCOME_DONE &&
		 !batch_is_cancelled(&attempt->batch));
}

/* Returns whether the next step may follow at once. */
static bool take_step(struct changes *changes)
{
	struct attempt *attempt = &changes->attempt;

	if (changes->step->is_slow) {
		worker_start(changes->worker, work);
		return false;
	}

	enum step_result result = changes->step->run(attempt);

	changes->waits = result == STEP_WAIT;
	if (result == STEP_DONE)
		find_step(changes, changes->step + 1);
	else if (result == STEP_AGAIN)
		timer_set(changes->timer, 0);
	else if (attempt->deadline)
		timer_set(changes->timer, attempt->deadline - MIN(attempt->deadline, now_ms()) + 1);
	return result == STEP_DONE;
}

static void advance(struct changes *changes)
{
	struct attempt *attempt = &changes->attempt;

	if (worker_is_busy(changes->worker) ||
	    (!changes->under_way && TAILQ_EMPTY(&changes->queue)))
		return;
	if (!changes->under_way)
		begin(changes);
	changes->waits = false;
	while (changes->step->run && attempt->outcome == OUTCOME_DONE) {
		if (!attempt->decided && is_called_off(changes)) {
			attempt->outcome = OUTCOME_FAILED;
			failf(&attempt->err, "%s",
			      changes->stopping ? stopping_text : "the dry run was abandoned");
		} else if (!take_step(changes)) {
			return;
		}
	}
	end(changes);
}

static void on_timer(evutil_socket_t fd, short events, void *context)
{
	(void)fd, (void)events;
	advance(context);
}

static void on_worked(void *context)
{
	advance(context);
}

static void on_progress(void *context)
{
	struct changes *changes = context;

	if (changes->waits)
		advance(changes);
}

struct changes *changes_open(const struct changes_parts *parts)
{
	struct changes *changes = xcalloc(1, sizeof(*changes));

	changes->parts = *parts;
	TAILQ_INIT(&changes->queue);
	changes->timer = must(evtimer_new(parts->kernel.base, on_timer, changes));
	changes->worker = worker_new(parts->kernel.base, on_worked, changes);
	reconciler_on_progress(parts->reconciler, on_progress, changes);
	return changes;
}

void changes_stop(struct changes *changes)
{
	uint64_t deadline = now_ms() + STOP_PATIENCE_MS;

	changes->stopping = true;
	for (struct change *change = TAILQ_FIRST(&changes->queue), *next; change; change = next) {
		next = TAILQ_NEXT(change, link);
		answer(change, OUTCOME_FAILED, NULL, stopping_text);
	}
	TAILQ_INIT(&changes->queue);
	if (changes->under_way)
		batch_cancel(&changes->attempt.batch);
	advance(changes);
	while (changes->under_way) {
		if (now_ms() > deadline) {
			log_error(
				"the last change is saved but not all in force; the next start will finish it");
			_Exit(EXIT_FAILURE);
		}
		event_base_loop(changes->parts.kernel.base, EVLOOP_ONCE);
	}
}

void changes_close(struct changes *changes)
{
	reconciler_on_progress(changes->parts.reconciler, NULL, NULL);
	worker_free(changes->worker);
	event_free(changes->timer);
	free(changes);
}

void changes_submit(struct changes *changes, struct change *change)
{
	if (changes->stopping) {
		answer(change, OUTCOME_FAILED, NULL, stopping_text);
		return;
	}
	TAILQ_INSERT_TAIL(&changes->queue, change, link);
	if (!changes->under_way)
		timer_set(changes->timer, 0);
}

void changes_abandon(struct changes *changes, struct change *change)
{
	change->abandoned = true;
	if (changes->under_way == change && change->dry_run)
		batch_cancel(&changes->attempt.batch);
}
