/*
 * The state file has one item a line:
 *
 *   shunt-state CHECKSUM
 *   {"version":1,"file-digest":"...","node-drained":false}
 *   the running config, as JSON
 *   the staged config, if there is one
 *
 * The checksum covers all that follows its line. That line and `version` keep their form in every
 * release, so that damage is never taken for a newer file, nor a newer file for damage.
 */
#include "config/state.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "config/config.h"
#include "config/file.h"
#include "config/print.h"
#include "util/must.h"

#define STATE_NAME "state"
#define STATE_VERSION 1
#define STATE_MAX_SIZE (256 << 20) /* above two configs with every count and text at its limit */
#define CHECKSUM_FORMAT "shunt-state %016" PRIx64 "\n"
#define CHECKSUM_LINE_SIZE 29
#define HEADER_MAX_SIZE 65536

struct span {
	const char *text;
	size_t size;
};

uint64_t state_file_digest(const char *text, size_t size)
{
	return XXH64(text, size, 0);
}

static void make_checksum_line(const char *text, size_t size,
			       char checksum_line[static CHECKSUM_LINE_SIZE + 1])
{
	snprintf(checksum_line, CHECKSUM_LINE_SIZE + 1, CHECKSUM_FORMAT,
		 state_file_digest(text + CHECKSUM_LINE_SIZE, size - CHECKSUM_LINE_SIZE));
}

static struct span take_line(struct span *rest)
{
	const char *end = memchr(rest->text, '\n', rest->size);
	struct span line = { rest->text, end ? (size_t)(end + 1 - rest->text) : rest->size };

	rest->text += line.size;
	rest->size -= line.size;
	return line;
}

static enum state_result read_header(struct span line, struct state *out, struct error *err)
{
	json_t *header = json_loadb(line.text, MIN(line.size, HEADER_MAX_SIZE), 0, NULL);
	json_int_t version = json_integer_value(json_object_get(header, "version"));
	enum state_result result = STATE_DAMAGED;
	const char *digest;
	int drained;

	if (version > STATE_VERSION) {
		failf(err,
		      "it has version %lld, and this release reads up to %d; run the newer shuntd, or move the file away",
		      version, STATE_VERSION);
		result = STATE_TOO_NEW;
	} else if (version < 1 || json_unpack(header, "{sssb}", "file-digest", &digest,
					      "node-drained", &drained)) {
		failf(err, "its second line is malformed");
	} else {
		out->file_digest = strtoull(digest, NULL, 16);
		out->node_drained = drained;
		result = STATE_LOADED;
	}
	json_decref(header);
	return result;
}

enum state_result state_parse(const char *text, size_t size, struct state *out, struct error *err)
{
	char checksum_line[CHECKSUM_LINE_SIZE + 1];

	*out = (struct state){ 0 };
	if (size >= CHECKSUM_LINE_SIZE)
		make_checksum_line(text, size, checksum_line);
	if (size < CHECKSUM_LINE_SIZE || memcmp(text, checksum_line, CHECKSUM_LINE_SIZE) != 0) {
		failf(err, "its checksum does not match, so it was cut short or altered");
		return STATE_DAMAGED;
	}

	struct span rest = { text + CHECKSUM_LINE_SIZE, size - CHECKSUM_LINE_SIZE };
	enum state_result result = read_header(take_line(&rest), out, err);
	struct span running = take_line(&rest);

	if (result != STATE_LOADED)
		return result;
	out->running = config_parse_accepted(running.text, running.size, "running config", err);
	if (out->running && rest.size)
		out->staged = config_parse_accepted(rest.text, rest.size, "staged config", err);
	if (out->running && (out->staged || !rest.size))
		return STATE_LOADED;
	config_free(out->running);
	*out = (struct state){ 0 };
	return STATE_DAMAGED;
}

/* Releases the object, and returns its members as JSON without the braces. */
static char *print_members(json_t *object)
{
	char *text = must(json_dumps(object, JSON_COMPACT | JSON_EMBED | JSON_REAL_PRECISION(10)));

	json_decref(object);
	return text;
}

static void put_config(FILE *out, const struct config *config)
{
	char *top = print_members(print_top(config, true));

	fprintf(out, "{%s,\"services\":{", top);
	for (size_t i = 0; i < config->service_count; i++) {
		struct service_config *service = config->services[i];

		if (!service->saved)
			service->saved = print_members(
				json_pack("{so}", service->name, print_service(service, true)));
		if (i)
			fputc(',', out);
		fputs(service->saved, out);
	}
	fputs("}}\n", out);
	free(top);
}

char *state_print(const struct state *state, size_t *size)
{
	char *text, checksum_line[CHECKSUM_LINE_SIZE + 1];
	FILE *out = must(open_memstream(&text, size));

	fprintf(out, CHECKSUM_FORMAT, UINT64_C(0));
	fprintf(out, "{\"version\":%d,\"file-digest\":\"%016" PRIx64 "\",\"node-drained\":%s}\n",
		STATE_VERSION, state->file_digest, state->node_drained ? "true" : "false");
	put_config(out, state->running);
	if (state->staged)
		put_config(out, state->staged);
	/* Memory has run out. A partial state must never get a valid checksum. */
	if (ferror(out) || fclose(out))
		abort();
	make_checksum_line(text, *size, checksum_line);
	memcpy(text, checksum_line, CHECKSUM_LINE_SIZE);
	return text;
}

enum state_result state_load(const char *directory, struct state *out, struct error *err)
{
	char *path = xasprintf("%s/" STATE_NAME, directory);
	size_t size;
	char *text = file_read(path, STATE_MAX_SIZE, &size, err);
	enum state_result result =
		errno == ENOENT || errno == ENOTDIR ? STATE_ABSENT : STATE_DAMAGED;

	*out = (struct state){ 0 };
	if (text) {
		result = state_parse(text, size, out, err);
		if (result != STATE_LOADED)
			fail_within(err, "the state file %s is %s", path,
				    result == STATE_DAMAGED ? "damaged" : "too new");
	}
	free(text);
	free(path);
	return result;
}

char *state_keep_damaged(const char *directory, struct error *err)
{
	char *path = xasprintf("%s/" STATE_NAME, directory), *kept = NULL;
	size_t size;
	char *text = file_read(path, STATE_MAX_SIZE, &size, err);

	if (text) {
		/* Named by its content, so that a daemon that keeps restarting makes one copy. */
		kept = xasprintf("%s.damaged-%016" PRIx64, path, state_file_digest(text, size));
		if (file_replace(directory, strrchr(kept, '/') + 1, text, size, err)) {
			free(kept);
			kept = NULL;
		}
	}
	free(text);
	free(path);
	return kept;
}

int state_save(const char *directory, const struct state *state, struct error *err)
{
	size_t size;
	char *text = state_print(state, &size);
	int result = file_replace(directory, STATE_NAME, text, size, err);

	free(text);
	return result;
}
