/* The state file: it comes back whole, or is known to be damaged. */
#include <ftw.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "config/file.h"
#include "config/state.h"
#include "config_support.h"

static char scratch[] = "/tmp/shunt-state-XXXXXX";
static struct error err;

/* What tests/fixtures/state-v1/state holds. */
static struct state sample(void)
{
	return (struct state){ parse_everything(), parse(WEB("")), 0xfedcba9876543210, true };
}

static void release(struct state *state)
{
	config_free(state->running);
	config_free(state->staged);
}

static void assert_holds(const char *directory, const struct state *wanted)
{
	struct state got;

	assert_int_equal(state_load(directory, &got, &err), STATE_LOADED);
	assert_true(config_equal(got.running, wanted->running));
	assert_true(wanted->staged ? config_equal(got.staged, wanted->staged) : !got.staged);
	assert_int_equal(got.file_digest, wanted->file_digest);
	assert_int_equal(got.node_drained, wanted->node_drained);
	release(&got);
}

/* Never write this fixture again: every release must open what an earlier one left. */
static void version_1_still_opens(void **unused)
{
	struct state state = sample();

	(void)unused;
	/* The file was written before these keys existed, so they have their defaults. */
	state.running->max_table_memory = CONFIG_DEFAULT_TABLE_MEMORY;
	config_find_service(state.running, "web")->fail_grace_ms = 0;
	assert_holds("tests/fixtures/state-v1", &state);
	release(&state);
}

static void what_is_saved_comes_back(void **unused)
{
	struct state full = sample(), least = { .running = parse(TOP) }, none;
	char *directory = xasprintf("%s/new/shunt", scratch);
	struct stat status;

	(void)unused;
	assert_int_equal(state_load(directory, &none, &err), STATE_ABSENT);
	assert_int_equal(state_save(directory, &full, &err), 0);
	assert_holds(directory, &full);

	struct edit edit = { EDIT_DELETE_BACKEND, "web", .backend = "b" };
	struct config *before = full.running;
	bool not_found;

	full.running = config_edit(before, &edit, &not_found, &err);
	config_free(before);
	assert_int_equal(state_save(directory, &full, &err), 0);
	assert_holds(directory, &full);
	assert_int_equal(state_save(directory, &least, &err), 0);
	assert_holds(directory, &least);
	assert_int_equal(stat(directory, &status), 0);
	assert_int_equal(status.st_mode & 0777, 0700);
	release(&full);
	release(&least);
	free(directory);
}

static void every_cut_and_flip_is_noticed(void **unused)
{
	struct state state = sample(), got;
	size_t size;
	char *text = state_print(&state, &size);

	(void)unused;
	for (size_t i = 0; i < size; i++) {
		assert_int_equal(state_parse(text, i, &got, &err), STATE_DAMAGED);
		text[i] ^= 1 << i % 8;
		assert_int_equal(state_parse(text, size, &got, &err), STATE_DAMAGED);
		text[i] ^= 1 << i % 8;
	}
	release(&state);
	free(text);
}

static void a_newer_file_is_not_damage(void **unused)
{
	const char *rest = "{\"version\":2}\nanything at all";
	char *text = xasprintf("shunt-state %016" PRIx64 "\n%s",
			       state_file_digest(rest, strlen(rest)), rest);
	struct state got;

	(void)unused;
	assert_int_equal(state_parse(text, strlen(text), &got, &err), STATE_TOO_NEW);
	assert_says(&err, "version 2");
	free(text);
}

static void each_damaged_file_is_kept(void **unused)
{
	const char *damage[] = { "first", "" };
	struct state got;
	char *kept[2];
	size_t size;

	(void)unused;
	for (int i = 0; i < 2; i++) {
		assert_int_equal(file_replace(scratch, "state", damage[i], strlen(damage[i]), &err),
				 0);
		assert_int_equal(state_load(scratch, &got, &err), STATE_DAMAGED);
		assert_says(&err, scratch);
		kept[i] = state_keep_damaged(scratch, &err);
		assert_non_null(kept[i]);
	}
	for (int i = 0; i < 2; i++) {
		char *text = file_read(kept[i], 100, &size, &err);

		assert_string_equal(text, damage[i]);
		free(text);
		free(kept[i]);
	}
}

static void a_failed_write_leaves_the_old_file(void **unused)
{
	struct state full = sample(), least = { .running = parse(TOP) };
	char *draft = xasprintf("%s/state.new", scratch);
	struct rlimit usual;

	(void)unused;
	assert_int_equal(state_save(scratch, &least, &err), 0);
	signal(SIGXFSZ, SIG_IGN);
	getrlimit(RLIMIT_FSIZE, &usual);
	setrlimit(RLIMIT_FSIZE, &(struct rlimit){ 500, usual.rlim_max });

	int result = state_save(scratch, &full, &err);

	setrlimit(RLIMIT_FSIZE, &usual);
	assert_int_equal(result, -1);
	assert_says(&err, "File too large");
	assert_holds(scratch, &least);
	assert_int_equal(access(draft, F_OK), -1);
	release(&full);
	release(&least);
	free(draft);
}

static int make_scratch(void **unused)
{
	(void)unused;
	return !mkdtemp(scratch);
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
	(void)status, (void)type, (void)walk;
	return remove(path);
}

static int remove_scratch(void **unused)
{
	(void)unused;
	return nftw(scratch, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(version_1_still_opens),
		cmocka_unit_test(what_is_saved_comes_back),
		cmocka_unit_test(every_cut_and_flip_is_noticed),
		cmocka_unit_test(a_newer_file_is_not_damage),
		cmocka_unit_test(each_damaged_file_is_kept),
		cmocka_unit_test(a_failed_write_leaves_the_old_file),
	};

	return cmocka_run_group_tests(tests, make_scratch, remove_scratch);
}
