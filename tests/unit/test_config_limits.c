/* Each limit lets the most through, and refuses one more. */
#include <stdio.h>

#include "config/state.h"
#include "config_support.h"

/* That many services, which share one list of backends. */
static char *fleet(unsigned int services, unsigned int backends)
{
	char *text;
	size_t size;
	FILE *out = open_memstream(&text, &size);

	fputs(TOP "x-pool: &pool\n", out);
	for (unsigned int i = 0; i < backends; i++)
		fprintf(out, "- 198.18.%u.%u\n", i / 256, i % 256);
	fputs("services:\n", out);
	for (unsigned int i = 1; i <= services; i++)
		fprintf(out,
			"  s%u: {address: 198.51.100.1, port: %u, protocol: tcp, backends: *pool}\n",
			i, i);
	fclose(out);
	return text;
}

static void check_limit(unsigned int services, unsigned int backends, char *beyond,
			struct edit edit, const char *says)
{
	char *text = fleet(services, backends);
	struct config *config = parse(text);
	struct error err;
	bool not_found;

	assert_int_equal(config->service_count, services);
	edit.body_size = strlen(edit.body);
	assert_null(config_edit(config, &edit, &not_found, &err));
	assert_says(&err, says);
	assert_null(config_parse(beyond, strlen(beyond), "f", &err));
	assert_says(&err, says);
	free(text);
	text = config_to_yaml(config);
	assert_means(config, text);
	free(text);
	free(beyond);
}

static const struct edit one_more_backend = { EDIT_ADD_BACKEND, "s1",
					      .body = "{address: 192.0.2.1}" };

static void services_are_limited(void **state)
{
	struct edit edit = { EDIT_ADD_SERVICE,
			     .body = "{name: z, address: 192.0.2.1, port: 1, protocol: tcp}" };

	(void)state;
	check_limit(8000, 0, fleet(8001, 0), edit, "too many services: the limit is 8000");
}

static void backends_of_a_service_are_limited(void **state)
{
	(void)state;
	check_limit(1, 4096, fleet(1, 4097), one_more_backend, "4096 in one service");
}

static void all_backends_are_limited(void **state)
{
	(void)state;
	check_limit(20, 3000, fleet(29, 2069), one_more_backend, "60000 over all services");
}

/* That many services with the largest table, which takes 10,000,022 bytes. */
static char *large_tables(const char *top, unsigned int services)
{
	char *text;
	size_t size;
	FILE *out = open_memstream(&text, &size);

	fprintf(out, TOP "%sservices:\n", top);
	for (unsigned int i = 1; i <= services; i++)
		fprintf(out,
			"  s%u: {address: 198.51.100.1, port: %u, protocol: tcp, table-size: 5000011}\n",
			i, i);
	fclose(out);
	return text;
}

static struct config *try_edit(const struct config *config, struct edit edit, struct error *err)
{
	bool not_found;

	edit.body_size = edit.body ? strlen(edit.body) : 0;
	return config_edit(config, &edit, &not_found, err);
}

static const struct edit one_more_table = {
	EDIT_ADD_SERVICE,
	.body = "{name: z, address: 192.0.2.1, port: 1, protocol: tcp, table-size: 2}"
};

static void table_memory_is_limited(void **state)
{
	char *huge = large_tables("", 8000),
	     *raised = large_tables("max-table-memory: 75G\n", 8000);
	char *exact = large_tables("max-table-memory: 20000044\n", 2);
	char *over = large_tables("max-table-memory: 20000043\n", 2);
	struct config *config = parse(raised);
	struct error err;

	(void)state;
	assert_int_equal(config_table_memory(config), UINT64_C(80000176000));
	config_free(config);
	assert_null(config_parse(huge, strlen(huge), "f", &err));
	assert_says(
		&err,
		"f:2: the services' tables need 74.6GiB of memory in all, and the limit is 32GiB");
	assert_says(&err, "max-table-memory");
	assert_null(config_parse(over, strlen(over), "f", &err));
	assert_says(&err, "need 19.1MiB of memory in all, and the limit is 20000043B");
	config = parse(exact);
	assert_null(try_edit(config, one_more_table, &err));
	assert_says(&err, "max-table-memory");
	config_free(config);
	free(huge);
	free(raised);
	free(exact);
	free(over);
}

static void a_stored_config_may_exceed_the_table_memory(void **state)
{
	char *text = large_tables("", 4000);
	struct error err;
	struct config *huge = config_parse_accepted(text, strlen(text), "f", &err), *edited;
	struct state stored = { .running = huge, .staged = huge }, loaded;
	size_t size;
	char *file = state_print(&stored, &size);

	(void)state;
	assert_null(strstr(file, "max-table-memory"));
	assert_int_equal(state_parse(file, size, &loaded, &err), STATE_LOADED);
	assert_true(config_equal(loaded.running, huge) && config_equal(loaded.staged, huge));
	assert_non_null(edited = try_edit(huge, one_more_backend, &err));
	config_free(edited);
	assert_non_null(edited = try_edit(
				huge, (struct edit){ EDIT_DELETE_SERVICE, .service = "s1" }, &err));
	config_free(edited);
	assert_null(try_edit(huge, one_more_table, &err));
	config_free(loaded.running);
	config_free(loaded.staged);
	config_free(huge);
	free(file);
	free(text);
}

static void sizes_are_read_and_printed_exactly(void **state)
{
	static const struct {
		const char *text, *printed;
		uint64_t bytes;
	} good[] = {
		{ "64GiB", "64GiB", 68719476736 }, { "64G", "64GiB", 68719476736 },
		{ "64 gi", "64GiB", 68719476736 }, { "64GB", "64GB", 64000000000 },
		{ "512M", "512MiB", 536870912 },   { "1.5T", "1536GiB", 1649267441664 },
		{ "1.1GB", "1100MB", 1100000000 }, { "4294967297", "4294967297B", 4294967297 },
		{ "1_000", "1KB", 1000 },	   { "6.4e+10", "64GB", 64000000000 },
	};
	static const char *const bad[] = { "0",	    "-1G",   "G",   "1.5",   "1,5G", "64Gbit",
					   "1025T", "1e999", "nan", "1G 1M", "none" };
	struct error err;

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(good); i++) {
		char *text = xasprintf(TOP "max-table-memory: %s\n", good[i].text);
		struct config *config = parse(text);
		json_t *json = config_to_json(config);

		assert_int_equal(config->max_table_memory, good[i].bytes);
		assert_string_equal(json_string_value(json_object_get(json, "max-table-memory")),
				    good[i].printed);
		json_decref(json);
		config_free(config);
		free(text);
	}
	for (size_t i = 0; i < ARRAY_SIZE(bad); i++) {
		char *text = xasprintf(TOP "max-table-memory: %s\n", bad[i]);

		assert_null(config_parse(text, strlen(text), "f", &err));
		assert_says(&err, "f:2: max-table-memory: '");
		free(text);
	}
}

/* Release 0.1 rejects both keys, so they are printed only when set. Diffs name their defaults. */
static void later_keys_are_printed_only_when_set(void **state)
{
	struct config *unset = parse("max-table-memory: 32G\n" WEB("fail-grace: 0"));
	struct config *set = parse("max-table-memory: 1G\n" WEB("fail-grace: 30s"));
	json_t *json = config_to_json(unset), *diff = config_diff(unset, set);
	char *text = json_dumps(json, 0);

	(void)state;
	assert_int_equal(set->services[0]->fail_grace_ms, 30000);
	assert_null(strstr(text, "fail-grace"));
	assert_null(strstr(text, "max-table-memory"));
	assert_string_equal(json_string_value(json_array_get(diff, 0)),
			    "max-table-memory 32GiB -> 1GiB");
	assert_string_equal(json_string_value(json_array_get(diff, 1)),
			    "service web: fail-grace 0s -> 30s");
	free(text);
	json_decref(json);
	json_decref(diff);
	config_free(unset);
	config_free(set);
}

static void endless_files_are_cut_off(void **state)
{
	struct error err;
	size_t size;

	(void)state;
	assert_null(config_read_file("/dev/zero", &size, &err));
	assert_says(&err, "too large: the limit is 32 MiB");
	assert_null(config_read_file("tests", &size, &err));
	assert_says(&err, "cannot read tests: Is a directory");
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(services_are_limited),
		cmocka_unit_test(backends_of_a_service_are_limited),
		cmocka_unit_test(all_backends_are_limited),
		cmocka_unit_test(table_memory_is_limited),
		cmocka_unit_test(a_stored_config_may_exceed_the_table_memory),
		cmocka_unit_test(sizes_are_read_and_printed_exactly),
		cmocka_unit_test(later_keys_are_printed_only_when_set),
		cmocka_unit_test(endless_files_are_cut_off),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
