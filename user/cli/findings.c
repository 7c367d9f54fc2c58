#include "cli/findings.h"

#include <stdarg.h>
#include <string.h>

#include "cli/output.h"
#include "util/utf8.h"

#define INDENT 9
#define WIDTH 79

static const char *const severity_names[] = { "note", "problem" };

__attribute__((format(printf, 1, 0))) static json_t *sentence(const char *format, va_list args)
{
	char text[4096];

	vsnprintf(text, sizeof(text), format, args);
	utf8_make_printable(text);
	return json_string(text);
}

void finding(struct findings *findings, enum severity severity, const char *topic,
	     const char *format, ...)
{
	va_list args;

	if (!findings->list)
		findings->list = json_array();
	va_start(args, format);
	json_array_append_new(findings->list,
			      json_pack("{ss ss so s[]}", "severity", severity_names[severity],
					"check", topic, "text", sentence(format, args), "cure"));
	va_end(args);
}

void cure(struct findings *findings, const char *format, ...)
{
	json_t *last = json_array_get(findings->list, json_array_size(findings->list) - 1);
	va_list args;

	va_start(args, format);
	json_array_append_new(json_object_get(last, "cure"), sentence(format, args));
	va_end(args);
}

struct shell_word shell_word(const char *text)
{
	static const char plain[] = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
				    "0123456789_-+.,:/@%=";
	bool quoted = !*text || text[strspn(text, plain)];
	struct shell_word word = { 0 };
	char *at = stpcpy(word.s, quoted ? "'" : "");

	for (; *text && at < word.s + sizeof(word.s) - sizeof("'\\'''"); text++) {
		if (*text == '\'')
			at = stpcpy(at, "'\\'");
		*at++ = *text;
	}
	if (quoted)
		*at = '\'';
	return word;
}

static void print_wrapped(const char *text)
{
	int column = INDENT;

	while (*text) {
		int length = strcspn(text, " ");

		if (column > INDENT && column + 1 + length > WIDTH)
			column = printf("\n%*s", INDENT, "") - 1;
		column += printf("%s%.*s", column > INDENT ? " " : "", length, text);
		text += length + strspn(text + length, " ");
	}
	putchar('\n');
}

static bool has_severity(json_t *item, enum severity severity)
{
	return !strcmp(json_string_value(json_object_get(item, "severity")),
		       severity_names[severity]);
}

static void print_finding(json_t *item)
{
	json_t *command;
	size_t i;

	printf("%s%-*s%s", style(has_severity(item, FINDING_PROBLEM) ? STYLE_BAD : STYLE_NOTICE),
	       INDENT, json_string_value(json_object_get(item, "severity")), style(STYLE_PLAIN));
	print_wrapped(json_string_value(json_object_get(item, "text")));
	/* A command is never wrapped, so that it can be pasted. */
	json_array_foreach(json_object_get(item, "cure"), i, command)
		printf("%*s$ %s%s%s\n", INDENT, "", style(STYLE_BOLD), json_string_value(command),
		       style(STYLE_PLAIN));
	putchar('\n');
}

int report_findings(const struct cli *cli, struct findings *findings)
{
	json_t *sorted = json_array(), *item;
	size_t problems = 0, i;

	json_array_foreach(findings->list, i, item) {
		if (has_severity(item, FINDING_PROBLEM))
			json_array_insert(sorted, problems++, item);
		else
			json_array_append(sorted, item);
	}
	json_decref(findings->list);
	findings->list = NULL;

	if (cli->json) {
		print_json(json_pack("{sb sO}", "ok", !problems, "findings", sorted));
	} else {
		json_array_foreach(sorted, i, item)
			print_finding(item);
		if (problems)
			printf("%s%zu problem%s%s\n", style(STYLE_BAD), problems, plural(problems),
			       style(STYLE_PLAIN));
		else
			printf("%sall clear%s\n", style(STYLE_GOOD), style(STYLE_PLAIN));
	}
	json_decref(sorted);
	return problems ? EXIT_REFUSED : EXIT_DONE;
}
