/* Nodes files, as people write and save them. */
#include "../hash/harness.h"
#include "config/nodes.h"

#define BYTES(text) text, sizeof(text) - 1

static void every_form_gives_the_same_nodes(void **state)
{
	static const struct {
		const char *bytes;
		size_t size;
		unsigned int last_line;
	} files[] = {
		{ BYTES("a\né#1 2\n"), 2 },
		{ BYTES("a 1\r\né#1 2"), 2 },
		{ BYTES("a\ré#1 02\r"), 2 },
		{ BYTES("\ufeffa\né#1 2\n"), 2 },
		{ BYTES("# caches\n\n  a  # the old one\n \t\n\té#1\t\t2\t#\n\n"), 5 },
		{ BYTES("a\u200b\né#1\u00a02\u3000\n"), 2 },
		{ BYTES("\xff\xfe"
			"a\0\r\0\n\0\xe9\0#\0"
			"1\0\t\0"
			"2\0"),
		  2 },
		{ BYTES("\xfe\xff\0a\0\n\0\xe9\0#\0"
			"1\0 \0"
			"2"),
		  2 },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(files); i++) {
		struct nodes nodes;
		struct error err;

		assert_int_equal(nodes_parse(files[i].bytes, files[i].size, "f", &nodes, &err), 0);
		assert_int_equal(nodes.count, 2);
		assert_string_equal(nodes.at[0].name, "a");
		assert_int_equal(nodes.at[0].weight, 1);
		assert_string_equal(nodes.at[1].name, "é#1");
		assert_int_equal(nodes.at[1].weight, 2);
		assert_int_equal(nodes.lines[1], files[i].last_line);
		nodes_free(&nodes);
	}
}

static void errors_give_file_line_and_cause(void **state)
{
	static const char *const cases[][2] = {
		{ "", "f:1: no nodes" },
		{ "# none\n\n", "f:1: no nodes" },
		{ "\na 0\nb 0\n", "f:2: every node has weight 0" },
		{ "a\nb\r\n\nb 2\n", "f:4: duplicate node 'b', which line 2 has" },
		{ "a 65535\nb 65536\n", "f:2: bad weight '65536' for 'b'" },
		{ "a -1\n", "f:1: bad weight '-1'" },
		{ "a 1.5\n", "f:1: bad weight '1.5'" },
		{ "a 0x10\n", "f:1: bad weight '0x10'" },
		{ "a 18446744073709551617\n", "f:1: bad weight" },
		{ "name weight\na 1\n", "f:1: bad weight 'weight'" },
		{ "a 1 000\n", "f:1: '000' follows the weight" },
		{ "a,2\n", "f:1: 'a,2' looks like CSV" },
		{ "a; 2\n", "f:1: 'a;' looks like CSV" },
		{ "\"a\" 2\n", "f:1: the name \"a\" is in quotes" },
		{ "a\nb\033[2J\n", "f:2: the name 'b?[2J' has a control character" },
		{ "a\ncaf\xe9\n", "f:2: byte 0xe9 is not UTF-8" },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct nodes nodes;
		struct error err;

		assert_int_equal(nodes_parse(cases[i][0], strlen(cases[i][0]), "f", &nodes, &err),
				 -1);
		assert_says(err.text, cases[i][1]);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(every_form_gives_the_same_nodes),
		cmocka_unit_test(errors_give_file_line_and_cause),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
