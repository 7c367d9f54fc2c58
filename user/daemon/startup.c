#include "daemon/startup.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "daemon/recover.h"
#include "dataplane/backends.h"
#include "util/log.h"

/* Held until the process ends. If the directory cannot be made, saving will say why. */
static int lock_state(const char *directory, struct error *err)
{
	mkdir(directory, 0700);

	int fd = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

	if (fd < 0 || !flock(fd, LOCK_EX | LOCK_NB) || errno != EWOULDBLOCK)
		return 0;
	close(fd);
	return failf(err, "another shuntd keeps its state in %s; give this one its own --state-dir",
		     directory);
}

static void log_differences(const struct config *from, const struct config *to)
{
	json_t *sentences = config_diff(from, to), *sentence;
	struct error harsh;
	size_t i;

	json_array_foreach(sentences, i, sentence)
		log_info("%s", json_string_value(sentence));
	json_decref(sentences);
	if (config_check_gentle(from, to, &harsh))
		log_warning("this change reshuffles open connections");
}

/*
 * The saved state wins, unless the file was edited since it was loaded. If the file wins, `stored`
 * keeps the config that lost.
 */
static int choose(const char *path, struct change *change, struct state *stored, struct error *err)
{
	size_t size;
	char *text = config_read_file(path, &size, err);
	uint64_t digest = text ? state_file_digest(text, size) : 0;

	change->saved = text && stored->running && stored->file_digest == digest;
	if (text && !change->saved)
		change->state.running = config_parse(text, size, path, err);
	free(text);
	if (!change->saved && !change->state.running)
		return -1;
	if (change->saved) {
		change->state = *stored;
		*stored = (struct state){};
		return 0;
	}
	change->state.file_digest = digest;
	change->state.node_drained = stored->node_drained;
	if (!stored->running)
		return 0;
	log_info("%s was edited since it was last loaded, so it wins over the saved state", path);
	log_differences(stored->running, change->state.running);
	return 0;
}

static int recover(const struct startup_paths *paths, const struct found *found,
		   struct change *change, const struct error *damage, struct error *err)
{
	char *copy = state_keep_damaged(paths->state_directory, err);

	if (!copy)
		return fail_within(err, "%s, and it cannot be kept", damage->text);
	log_error("%s; it is kept as %s", damage->text, copy);
	free(copy);
	if (!found->service_count)
		return 0;

	struct config *file = change->state.running;

	change->state.running = recover_config(found, file, err);
	if (change->state.running) {
		log_warning(
			"going on with the services and backends that the kernel has; check `shunt config`. They differ from %s in:",
			paths->config);
		log_differences(file, change->state.running);
	}
	config_free(file);
	return change->state.running ? 0 : -1;
}

static struct dataplane *open_dataplane(struct interfaces *interfaces, struct model *model,
					struct found *found, struct error *err)
{
	int ifindexes[ARRAY_SIZE(interfaces->all)];

	for (size_t i = 0; i < interfaces->count; i++)
		ifindexes[i] = interfaces->all[i].ifindex;

	struct dataplane *dataplane = dataplane_open(ifindexes, interfaces->count, err);

	if (!dataplane)
		return NULL;
	dataplane_find(dataplane, found);
	model_adopt(model, found, now_ms());
	for (size_t i = 0; i < found->backend_count; i++)
		if (found->backends[i].ended)
			backend_end(dataplane, found->backends[i].rule.id);
	interfaces->dataplane = dataplane;
	return dataplane;
}

int startup(const struct startup_paths *paths, struct interfaces *interfaces, struct model *model,
	    struct dataplane **dataplane, struct change *change, struct error *err)
{
	struct state stored = {};
	struct found found = {};
	struct error problem;
	int result = -1;
	enum state_result loaded = state_load(paths->state_directory, &stored, &problem);

	if (loaded == STATE_TOO_NEW)
		return failf(err, "%s", problem.text);
	if (choose(paths->config, change, &stored, err) ||
	    interfaces_claim(interfaces, change->state.running, err) ||
	    lock_state(paths->state_directory, err))
		goto out;
	/* An interface that the edit dropped may hold the maps, and is to be detached. */
	if (stored.running)
		interfaces_claim(interfaces, stored.running, &(struct error){});
	if ((*dataplane = open_dataplane(interfaces, model, &found, err)))
		result =
			loaded == STATE_DAMAGED ? recover(paths, &found, change, &problem, err) : 0;
out:
	found_clear(&found);
	state_release(&stored, &(struct state){});
	return result;
}
