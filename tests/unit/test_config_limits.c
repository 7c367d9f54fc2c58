/* Each limit lets the most through, and refuses one more. */
#include <stdio.h>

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
		cmocka_unit_test(endless_files_are_cut_off),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
