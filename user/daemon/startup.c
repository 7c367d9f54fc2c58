#include "daemon/startup.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "daemon/adopt.h"
#include "daemon/interfaces.h"
#include "util/log.h"

static int read_file(const struct daemon *daemon, struct change *change, const struct state *stored,
		     struct error *err)
{
	size_t size;
	char *text = config_read_file(daemon->config_path, &size, err);

	if (!text)
		return -1;
	change->state.file_digest = state_file_digest(text, size);
	if (stored && stored->running && stored->file_digest == change->state.file_digest)
		change->state.running = config_parse_accepted(text, size, daemon->config_path, err);
	else
		change->state.running = config_parse(text, size, daemon->config_path, err);
	free(text);
	return change->state.running ? 0 : -1;
}

int startup_read_file(const struct daemon *daemon, struct change *change, struct error *err)
{
	return read_file(daemon, change, NULL, err);
}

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

/* Leaves the config that lost in `stored`. */
static void choose(const struct daemon *daemon, struct change *change, struct state *stored)
{
	struct state file = change->state;

	change->saved = stored->file_digest == file.file_digest;
	change->state.node_drained = stored->node_drained;
	if (change->saved) {
		change->state = *stored;
		*stored = file;
		return;
	}
	log_info("%s was edited since it was last loaded, so it wins over the saved state",
		 daemon->config_path);
	log_differences(stored->running, file.running);
}

static int recover(struct daemon *daemon, struct change *change, const struct error *damage,
		   struct error *err)
{
	char *copy = state_keep_damaged(daemon->state_directory, err);

	if (!copy)
		return fail_within(err, "%s, and it cannot be kept", damage->text);
	log_error("%s; it is kept as %s", damage->text, copy);
	free(copy);
	if (TAILQ_EMPTY(&daemon->services))
		return 0;

	struct config *file = change->state.running;

	change->state.running = adopt_config(daemon, file, err);
	if (change->state.running) {
		log_warning(
			"going on with the services and backends that the kernel has; check `shunt config`. They differ from %s in:",
			daemon->config_path);
		log_differences(file, change->state.running);
	}
	config_free(file);
	return change->state.running ? 0 : -1;
}

static int open_dataplane(struct daemon *daemon, struct error *err)
{
	int ifindexes[ARRAY_SIZE(daemon->interfaces)];

	for (size_t i = 0; i < daemon->interface_count; i++)
		ifindexes[i] = daemon->interfaces[i].ifindex;
	daemon->dataplane = dataplane_open(ifindexes, daemon->interface_count, err);
	if (!daemon->dataplane)
		return -1;
	daemon->counters = counters_new(daemon->dataplane);
	return adopt_services(daemon, err);
}

int startup(struct daemon *daemon, struct change *change, struct error *err)
{
	struct state stored = {};
	struct error problem;
	int result = -1;

	enum state_result found = state_load(daemon->state_directory, &stored, &problem);

	if (read_file(daemon, change, &stored, err))
		goto out;
	if (found == STATE_TOO_NEW)
		return failf(err, "%s", problem.text);
	if (found == STATE_LOADED)
		choose(daemon, change, &stored);
	if (interfaces_claim(daemon, change->state.running, err) ||
	    lock_state(daemon->state_directory, err))
		goto out;
	/* An interface that the edit dropped may hold the maps, and is to be detached. */
	if (found == STATE_LOADED && !change->saved)
		interfaces_claim(daemon, stored.running, &(struct error){});
	if (open_dataplane(daemon, err))
		goto out;
	result = found == STATE_DAMAGED ? recover(daemon, change, &problem, err) : 0;
out:
	state_release(&stored, &(struct state){});
	return result;
}
