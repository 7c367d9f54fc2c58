#include "daemon/reconciler.h"

#include <pthread.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "daemon/round.h"
#include "daemon/upkeep.h"
#include "util/log.h"
#include "util/must.h"

/*
 * A change waits this long for new backends' neighbours and first probes. Else replacing all
 * backends would leave a service with none for a moment.
 */
#define CHANGE_PATIENCE_MS 500
#define START_PATIENCE_MS 1500
#define RETRY_MS 1000

enum phase {
	PHASE_IDLE,
	PHASE_WAITING,
	PHASE_WORKING
};

struct reconciler {
	struct daemon *daemon;
	TAILQ_HEAD(, change) changes;
	struct event *step, *worked, *retry;
	int signal; /* the worker's eventfd */
	pthread_t worker;
	enum phase phase;
	struct round round;
	uint64_t deadline;
	bool news, upkeep;
	bool had_news; /* in the last round; news and changes take turns */
	uint32_t *retired;
	size_t retired_count;
};

static void step_in(struct event *event, uint64_t milliseconds)
{
	event_add(event, &(struct timeval){ milliseconds / 1000, milliseconds % 1000 * 1000 });
}

static void finish(struct reconciler *reconciler)
{
	struct round *round = &reconciler->round;

	round_finish(round);
	if (round->change) {
		bool done = round->outcome == OUTCOME_DONE;

		if (!done)
			json_decref(round->result);
		round->change->done(round->change->context, round->outcome,
				    done ? round->result : NULL, round->err.text);
		change_free(round->change);
	} else if (round->outcome != OUTCOME_DONE) {
		log_error("%s; trying again", round->err.text);
		reconciler->news = false;
		step_in(reconciler->retry, RETRY_MS);
	}
	reconciler->phase = PHASE_IDLE;
	step_in(reconciler->step, 0);
}

static void *work(void *context)
{
	struct reconciler *reconciler = context;

	round_work(&reconciler->round);
	eventfd_write(reconciler->signal, 1);
	return NULL;
}

static void on_worked(evutil_socket_t fd, short events, void *context)
{
	struct reconciler *reconciler = context;
	eventfd_t count;

	(void)events;
	eventfd_read(fd, &count);
	pthread_join(reconciler->worker, NULL);
	finish(reconciler);
}

static void launch(struct reconciler *reconciler)
{
	if (!round_plan(&reconciler->round)) {
		finish(reconciler);
	} else if (pthread_create(&reconciler->worker, NULL, work, reconciler)) {
		round_work(&reconciler->round);
		finish(reconciler);
	} else {
		reconciler->phase = PHASE_WORKING;
	}
}

static void begin(struct reconciler *reconciler)
{
	struct daemon *daemon = reconciler->daemon;
	struct change *change = TAILQ_FIRST(&reconciler->changes);
	struct round *round = &reconciler->round;

	*round = (struct round){ .daemon = daemon, .next = daemon->state, .outcome = OUTCOME_DONE };
	reconciler->had_news =
		reconciler->news && daemon->state.running && !(change && reconciler->had_news);
	if (reconciler->had_news) {
		reconciler->news = false;
		round->retired = reconciler->retired;
		round->retired_count = reconciler->retired_count;
		reconciler->retired = NULL;
		reconciler->retired_count = 0;
		launch(reconciler);
	} else if (change) {
		TAILQ_REMOVE(&reconciler->changes, change, link);
		round->change = change;
		round_prepare(round);
		reconciler->deadline =
			now_ms() +
			(change->kind == CHANGE_START ? START_PATIENCE_MS : CHANGE_PATIENCE_MS);
		reconciler->phase = PHASE_WAITING;
	}
}

static void on_step(evutil_socket_t fd, short events, void *context)
{
	struct reconciler *reconciler = context;

	(void)fd, (void)events;
	if (reconciler->phase == PHASE_IDLE && reconciler->upkeep &&
	    reconciler->daemon->state.running) {
		reconciler->upkeep = false;
		upkeep(reconciler->daemon);
	}
	if (reconciler->phase == PHASE_IDLE)
		begin(reconciler);
	if (reconciler->phase != PHASE_WAITING)
		return;

	uint64_t now = now_ms();

	if (now < reconciler->deadline && round_is_pending(&reconciler->round))
		step_in(reconciler->step, reconciler->deadline - now);
	else
		launch(reconciler);
}

static void on_retry(evutil_socket_t fd, short events, void *context)
{
	(void)fd, (void)events;
	reconciler_poke(context);
}

void reconciler_open(struct daemon *daemon)
{
	struct reconciler *reconciler = xcalloc(1, sizeof(*reconciler));

	reconciler->daemon = daemon;
	TAILQ_INIT(&reconciler->changes);
	reconciler->signal = eventfd(0, EFD_CLOEXEC);
	reconciler->step = must(evtimer_new(daemon->base, on_step, reconciler));
	reconciler->retry = must(evtimer_new(daemon->base, on_retry, daemon));
	reconciler->worked = must(event_new(daemon->base, reconciler->signal, EV_READ | EV_PERSIST,
					    on_worked, reconciler));
	event_add(reconciler->worked, NULL);
	daemon->reconciler = reconciler;
}

void reconciler_close(struct daemon *daemon)
{
	static const char stopping[] = "shuntd is stopping; nothing was changed";
	struct reconciler *reconciler = daemon->reconciler;

	if (reconciler->phase == PHASE_WORKING)
		on_worked(reconciler->signal, EV_READ, reconciler);
	if (reconciler->phase == PHASE_WAITING) {
		reconciler->round.outcome = OUTCOME_FAILED;
		failf(&reconciler->round.err, stopping);
		finish(reconciler);
	}
	for (struct change *change = TAILQ_FIRST(&reconciler->changes), *next; change;
	     change = next) {
		next = TAILQ_NEXT(change, link);
		change->done(change->context, OUTCOME_FAILED, NULL, stopping);
		change_free(change);
	}
	event_free(reconciler->step);
	event_free(reconciler->retry);
	event_free(reconciler->worked);
	close(reconciler->signal);
	free(reconciler->retired);
	free(reconciler);
	daemon->reconciler = NULL;
}

void reconciler_submit(struct daemon *daemon, struct change *change)
{
	TAILQ_INSERT_TAIL(&daemon->reconciler->changes, change, link);
	step_in(daemon->reconciler->step, 0);
}

void reconciler_poke(void *daemon)
{
	struct reconciler *reconciler = ((struct daemon *)daemon)->reconciler;

	if (!reconciler)
		return;
	reconciler->news = true;
	step_in(reconciler->step, 0);
}

void reconciler_retire(struct daemon *daemon, uint32_t service)
{
	struct reconciler *reconciler = daemon->reconciler;

	reconciler->retired =
		xreallocarray(reconciler->retired, reconciler->retired_count + 1, sizeof(service));
	reconciler->retired[reconciler->retired_count++] = service;
	reconciler_poke(daemon);
}

void reconciler_want_upkeep(struct daemon *daemon)
{
	daemon->reconciler->upkeep = true;
	step_in(daemon->reconciler->step, 0);
}
