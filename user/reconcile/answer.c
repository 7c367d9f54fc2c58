#include "reconcile/answer.h"

#include "reconcile/observer.h"
#include "util/log.h"

#define MOST_SENTENCES_LOGGED 100

json_t *answer_changes(const struct state *from, const struct state *to)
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

json_t *answer_attaching(const struct interfaces *interfaces, const struct config *next)
{
	json_t *changes = json_array();

	for (size_t i = 0; i < interfaces->count; i++) {
		const struct interface *interface = &interfaces->all[i];

		if (interface_is_named(interface, next) &&
		    interface_lacks_program(interfaces, interface))
			json_array_append_new(
				changes,
				json_sprintf("attach the program to %s again", interface->name));
	}
	return changes;
}

static const struct backend_config *next_in_use(const struct service_config *config, size_t *at)
{
	while (*at < config->backend_count) {
		const struct backend_config *backend = &config->backends[(*at)++];

		if (takes_new_flows(backend))
			return backend;
	}
	return NULL;
}

/* Whether one list of backends in use begins with the other. */
static bool differ_only_at_the_end(const struct service_config *a, const struct service_config *b)
{
	const struct backend_config *of_a, *of_b;

	for (size_t i = 0, j = 0; (of_a = next_in_use(a, &i)) && (of_b = next_in_use(b, &j));)
		if (address_compare(&of_a->address, &of_b->address))
			return false;
	return true;
}

static void warn_of_jump(const struct service_config *old, const struct service_config *next,
			 json_t *warnings)
{
	if (old->algorithm == SHUNT_JUMP && next->algorithm == SHUNT_JUMP &&
	    !differ_only_at_the_end(old, next))
		json_array_append_new(
			warnings,
			json_sprintf(
				"service %s: this change is not at the end of the list, so jump renumbers the backends after it and moves more flows than it must; maglev does not",
				next->name));
}

static void warn_of_last_backend(const struct revision *old, const struct table_spec *spec,
				 json_t *warnings)
{
	const struct revision *next = spec->revision;
	size_t at = 0;
	bool had_any = next_in_use(old->config, &at), has_any = false, has_working = false;

	for (size_t i = 0; i < next->config->backend_count; i++) {
		const struct backend_plan *backend = &spec->plan->backends[i];

		if (!takes_new_flows(next->members[i].config))
			continue;
		has_any = true;
		has_working |= backend_is_sound(backend) || backend_is_pending(backend);
	}
	if (had_any && !has_any)
		json_array_append_new(
			warnings,
			json_sprintf(
				"service %s: no backend is left to take new flows, so they will be dropped; enable or add one",
				next->config->name));
	else if (has_any && !has_working && old->pool->plan.condition == POOL_SERVING)
		json_array_append_new(
			warnings,
			json_sprintf("service %s: no backend that is up is left to take new flows",
				     next->config->name));
}

static void warn_of_newcomers(const struct table_spec *spec, json_t *warnings)
{
	for (size_t i = 0; i < spec->revision->count; i++) {
		const struct member *member = &spec->revision->members[i];
		char *problem = member->backend->references == 1
					? observer_problem(member, &spec->plan->backends[i])
					: NULL;

		if (problem)
			json_array_append_new(warnings,
					      json_sprintf("service %s: backend %s is down: %s",
							   spec->revision->config->name,
							   member->backend->text.s, problem));
		free(problem);
	}
}

static void add_job(const struct job *job, json_t *moved, json_t *warnings)
{
	const struct service_config *config = job->spec->revision->config;
	const struct revision *old = job->spec->revision->pool->revision;

	if (job->result.moved)
		json_array_append_new(moved,
				      json_pack("{ss sI sf}", "service", config->name, "slots",
						(json_int_t)job->result.moved, "share",
						(double)job->result.moved / config->table_size));
	if (old && old->config) {
		warn_of_jump(old->config, config, warnings);
		warn_of_last_backend(old, job->spec, warnings);
	}
	warn_of_newcomers(job->spec, warnings);
}

json_t *answer_new(json_t *changes, const struct transition *transition, const struct batch *batch,
		   bool keeps_staged)
{
	json_t *moved = json_array(), *warnings = json_array();

	for (size_t i = 0; i < batch->jobs.count; i++)
		add_job(batch->jobs.items[i], moved, warnings);
	for (size_t i = 0; i < transition->warnings.count; i++)
		json_array_append_new(warnings, json_string(transition->warnings.items[i]));
	if (keeps_staged && transition->revisions.count + transition->dropped.count)
		json_array_append_new(
			warnings,
			json_string(
				"the staged config does not have this change, and committing it will undo it"));
	return json_pack("{sO so so}", "changes", changes, "moved", moved, "warnings", warnings);
}

static void log_sentences(const json_t *sentences, const char *level)
{
	size_t count = json_array_size(sentences);

	for (size_t i = 0; i < MIN(count, MOST_SENTENCES_LOGGED); i++)
		log_line(level, "%s", json_string_value(json_array_get(sentences, i)));
	if (count > MOST_SENTENCES_LOGGED)
		log_line(level, "and %zu more", count - MOST_SENTENCES_LOGGED);
}

void answer_log(const json_t *answer)
{
	log_sentences(json_object_get(answer, "changes"), "");
	log_sentences(json_object_get(answer, "warnings"), "warning: ");
}
