/* Encodings and durations. */
#include "config/duration.h"
#include "config/text.h"
#include "config_support.h"

#define BYTES(literal) literal, sizeof(literal) - 1

static void every_encoding_gives_the_same_text(void **state)
{
	/* a, U+00E9, a line end and U+1F600, from the Unicode standard's encoding forms */
	static const struct {
		const char *bytes;
		size_t size;
	} forms[] = {
		{ BYTES("a\xc3\xa9\n\xf0\x9f\x98\x80") },
		{ BYTES("a\xc3\xa9\r\xf0\x9f\x98\x80\x1a") },
		{ BYTES("\xef\xbb\xbf"
			"a\xc3\xa9\r\n\xef\xbb\xbf\xf0\x9f\x98\x80") },
		{ BYTES("\xff\xfe"
			"a\0\xe9\0\r\0\n\0\x3d\xd8\x00\xde") },
		{ BYTES("a\0\xe9\0\n\0\x3d\xd8\x00\xde") },
		{ BYTES("\xfe\xff\0a\0\xe9\0\n\xd8\x3d\xde\x00") },
		{ BYTES("\0a\0\xe9\0\n\xd8\x3d\xde\x00") },
		{ BYTES("\xff\xfe\0\0a\0\0\0\xe9\0\0\0\n\0\0\0\0\xf6\x01\0") },
		{ BYTES("\0\0\0a\0\0\0\xe9\0\0\0\n\0\x01\xf6\0") },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(forms); i++) {
		struct error err;
		size_t size;
		char *text = text_decode(forms[i].bytes, forms[i].size, &size, "f", &err);

		assert_non_null(text);
		assert_string_equal(text, forms[0].bytes);
		assert_int_equal(size, forms[0].size);
		free(text);
	}
}

static void malformed_text_gets_its_line(void **state)
{
	static const struct {
		const char *bytes;
		size_t size;
		const char *says;
	} cases[] = {
		{ BYTES("one\r\ncaf\xe9\n"), "f:2: byte 0xe9 is not UTF-8" },
		{ BYTES("one\n\n\xed\xa0\x80"), "f:3: byte 0xed" },
		{ BYTES("one\nt\0o"), "f:2: there is a NUL" },
		{ BYTES("\xff\xfe\n\0\x3d\xd8\n\0"), "f:2: this is not well-formed UTF-16" },
		{ BYTES("\xff\xfe\n\0z"), "f:2: this is not well-formed UTF-16" },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct error err;
		size_t size;

		assert_null(text_decode(cases[i].bytes, cases[i].size, &size, "f", &err));
		assert_says(&err, cases[i].says);
	}
}

static void durations_are_exact(void **state)
{
	static const struct {
		const char *text;
		uint32_t ms;
		const char *printed;
	} cases[] = {
		{ "0", 0, "0s" },
		{ "500ms", 500, "500ms" },
		{ "1m", 60000, "1m" },
		{ "1.1s", 1100, "1100ms" },
		{ ".5S", 500, "500ms" },
		{ "1h30m", 5400000, "90m" },
		{ "15m0s", 900000, "15m" },
		{ "24h", 86400000, "1d" },
		{ "2 min 5 sec", 125000, "125s" },
		{ "4294967295ms", UINT32_MAX, "4294967295ms" },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct error err;
		uint32_t ms;

		assert_int_equal(duration_parse(cases[i].text, &ms, &err), 0);
		assert_int_equal(ms, cases[i].ms);
		assert_string_equal(duration_text(ms).s, cases[i].printed);
	}
}

static void bad_durations_say_why(void **state)
{
	static const char *const cases[][2] = {
		{ "30", "has no unit; write 30s" },
		{ "", "not a duration" },
		{ "-1s", "not a duration" },
		{ "1s1m", "not a duration" },
		{ "1m30", "not a duration" },
		{ "1,5s", "not a duration" },
		{ "0.5ms", "whole number of milliseconds" },
		{ "4294967296ms", "too long" },
		{ "50d", "too long" },
		{ "18446744073709551617ms", "too long" },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct error err;
		uint32_t ms;

		assert_int_equal(duration_parse(cases[i][0], &ms, &err), -1);
		assert_says(&err, cases[i][1]);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(every_encoding_gives_the_same_text),
		cmocka_unit_test(malformed_text_gets_its_line),
		cmocka_unit_test(durations_are_exact),
		cmocka_unit_test(bad_durations_say_why),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
