#include "config/syntax.h"

#include <stdlib.h>
#include <string.h>

#include "util/base.h"

static uint32_t line_at(const char *text, size_t offset)
{
	uint32_t line = 1;

	for (size_t i = 0; i < offset && text[i]; i++)
		line += text[i] == '\n';
	return line;
}

/* The code unit of a \uXXXX at the start of the text, or 0. */
static unsigned long escaped_unit(const char *text)
{
	char digits[5] = "";

	if (strncmp(text, "\\u", 2) != 0)
		return 0;
	memcpy(digits, text + 2, strnlen(text + 2, 4));
	return strspn(digits, "0123456789abcdefABCDEF") == 4 ? strtoul(digits, NULL, 16) : 0;
}

/* JSON writes a character above U+FFFF as two escapes, which libyaml takes only as one. */
static void join_surrogates(char *text)
{
	char *out = text;

	while (*text) {
		unsigned long high = *text == '\\' ? escaped_unit(text) : 0;
		unsigned long low = high >> 10 == 0xd800 >> 10 ? escaped_unit(text + 6) : 0;

		if (low >> 10 == 0xdc00 >> 10) {
			out += sprintf(out, "\\U%08lx",
				       0x10000 + ((high & 0x3ff) << 10 | (low & 0x3ff)));
			text += 12;
			continue;
		}
		if (text[0] == '\\' && text[1])
			*out++ = *text++;
		*out++ = *text++;
	}
	*out = '\0';
}

static void prepare_json(char *text)
{
	/* Outside the braces, libyaml takes a tab for indentation. */
	for (char *at = text; strchr(" \t\n", *at); at++)
		*at = *at == '\t' ? ' ' : *at;
	for (char *at = strchr(text, '\0') - 1; strchr(" \t\n", *at); at--)
		*at = *at == '\t' ? ' ' : *at;
	if (strstr(text, "\\u"))
		join_surrogates(text);
}

int syntax_prepare(char *text, uint32_t *line, struct error *err)
{
	/* libyaml compares each %TAG with all before it, and nothing here has a use for one. */
	for (const char *at = text; (at = strstr(at, "%TAG")); at++) {
		/* It also ends lines at U+0085, U+2028 and U+2029. */
		if (at == text || strchr("\n\x85\xa8\xa9", at[-1])) {
			*line = line_at(text, at - text);
			return failf(err, "%%TAG directives are not supported; remove this one");
		}
	}
	if (text[strspn(text, " \t\n")] == '{')
		prepare_json(text);
	return 0;
}

static const char *start_of_line(const char *text, uint32_t line)
{
	for (uint32_t i = 1; i < line && strchr(text, '\n'); i++)
		text = strchr(text, '\n') + 1;
	return text;
}

/* What is wrong with a line whatever surrounds it, or NULL. */
static const char *flaw_in(const char *line)
{
	const char *word = line + strspn(line, " ");

	if (memchr(line, '\t', strspn(line, " \t-")))
		return "is indented with a tab, and YAML takes only spaces";
	if (memmem(line, strcspn(line, "\n"), "\xc2\xa0", 2))
		return "has a no-break space, so type its spaces again";
	if (!strncmp(word, "```", 3))
		return "is a Markdown fence, so remove it";
	if (!strncmp(word, "//", 2) || !strncmp(word, "/*", 2))
		return "looks like a comment, and those begin with '#'";
	return NULL;
}

/* The parser often stops one line after the fault. */
static void add_hint(const char *text, uint32_t line, struct error *err)
{
	const char *start = start_of_line(text, line);
	size_t length = strcspn(start, "\n");
	struct error problem = *err;

	if (flaw_in(start))
		failf(err, "%s; this line %s", problem.text, flaw_in(start));
	else if (flaw_in(start_of_line(text, line - 1)))
		failf(err, "%s; the line above %s", problem.text,
		      flaw_in(start_of_line(text, line - 1)));
	else if (memmem(start, length, "::", 2) || memmem(start, length, "]:", 2))
		failf(err, "%s; is there an IPv6 address that needs quotes?", problem.text);
	else
		failf(err, "%s; check the indentation, colons, quotes and brackets", problem.text);
}

uint32_t syntax_explain(const yaml_parser_t *parser, const char *text, struct error *err)
{
	uint32_t line = parser->problem_mark.line + 1;

	if (parser->error == YAML_MEMORY_ERROR) {
		failf(err, "out of memory");
		return parser->mark.line + 1;
	}
	if (parser->error == YAML_READER_ERROR) {
		failf(err, "the control character U+%04X is not allowed; remove it",
		      parser->problem_value);
		return line_at(text, parser->problem_offset);
	}
	if (parser->context && parser->context_mark.line + 1 != line)
		failf(err, "%s %s that begins on line %zu", parser->problem, parser->context,
		      parser->context_mark.line + 1);
	else
		failf(err, "%s", parser->problem);
	add_hint(text, line, err);
	return line;
}

bool syntax_knows_tag(const char *tag)
{
	static const char *const known[] = { YAML_STR_TAG,  YAML_INT_TAG, YAML_FLOAT_TAG,
					     YAML_BOOL_TAG, YAML_SEQ_TAG, YAML_MAP_TAG };

	for (size_t i = 0; i < ARRAY_SIZE(known); i++)
		if (!strcmp(tag, known[i]))
			return true;
	return false;
}
