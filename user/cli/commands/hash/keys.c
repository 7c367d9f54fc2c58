#include "cli/commands/hash/keys.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli/cli.h"
#include "cli/output.h"
#include "util/base.h"
#include "util/utf8.h"

#define UTF8_MARK "\xef\xbb\xbf"

/*
 * Flushing before each read lets a program write a key and wait for its answer. With a file as
 * input, it still takes few writes.
 */
static ssize_t flush_and_read(void *cookie, char *buffer, size_t size)
{
	(void)cookie;
	fflush(stdout);
	return read(STDIN_FILENO, buffer, size);
}

static int parse_digest(struct input_key *key, size_t line)
{
	const char *digits = key->bytes + strspn(key->bytes, " \t");
	char *end;

	errno = 0;
	key->digest = strtoull(digits, &end, 10);
	if (*digits >= '0' && *digits <= '9' && !errno &&
	    end + strspn(end, " \t") == key->bytes + key->size)
		return EXIT_DONE;
	return refuse("stdin:%zu: with --raw a key is a whole number from 0 to %" PRIu64
		      ", not '%.60s'",
		      line, UINT64_MAX, key->bytes);
}

/* A key's bytes decide its node, so only the line end and a byte-order mark are removed. */
static int parse_key(struct input_key *key, char *text, size_t size, size_t line)
{
	if (line == 1 && (!strncmp(text, "\xff\xfe", 2) || !strncmp(text, "\xfe\xff", 2)))
		return refuse("stdin:1: the keys are in UTF-16; pipe them through "
			      "'iconv -f UTF-16 -t UTF-8'");
	size -= size && text[size - 1] == '\n';
	size -= size && text[size - 1] == '\r';
	text[size] = '\0';

	size_t mark = line == 1 && !strncmp(text, UTF8_MARK, 3) ? 3 : 0;

	key->bytes = text + mark;
	key->size = size - mark;
	return key->is_raw && key->size ? parse_digest(key, line) : EXIT_DONE;
}

int for_each_key(bool raw, void (*visit)(const struct input_key *key, void *context), void *context)
{
	FILE *in = fopencookie(NULL, "r", (cookie_io_functions_t){ .read = flush_and_read });
	struct input_key key = { .is_raw = raw };
	size_t room = 0, line = 0;
	int status = EXIT_DONE;
	char *text = NULL;
	ssize_t size;

	if (!in)
		return refuse("cannot read the keys: %s", strerror(errno));
	while (!status && !ferror(stdout) && (size = getline(&text, &room, in)) >= 0) {
		status = parse_key(&key, text, size, ++line);
		/* An empty line is the empty key, but it is no number. */
		if (!status && (key.size || !raw))
			visit(&key, context);
	}
	if (!status && !ferror(stdout) && !feof(in))
		status = refuse("cannot read the keys: %s", strerror(errno));
	free(text);
	fclose(in);
	return status;
}

void put_key(const struct input_key *key)
{
	static int is_terminal = -1;

	if (is_terminal < 0)
		is_terminal = isatty(STDOUT_FILENO);
	if (!is_terminal) {
		fwrite_unlocked(key->bytes, 1, key->size, stdout);
		return;
	}

	char *printable = xcalloc(key->size + 1, 1);

	for (size_t i = 0; i < key->size; i++)
		printable[i] = key->bytes[i] ?: '?';
	utf8_make_printable(printable);
	fputs(printable, stdout);
	free(printable);
}

void put_field(const char *text)
{
	putchar_unlocked('\t');
	fputs_unlocked(text, stdout);
}

void end_line(void)
{
	putchar_unlocked('\n');
}

static json_t *hex_string(const struct input_key *key)
{
	char *hex = xcalloc(key->size + 1, 2);

	for (size_t i = 0; i < key->size; i++)
		snprintf(hex + 2 * i, 3, "%02x", (uint8_t)key->bytes[i]);

	json_t *string = json_string(hex);

	free(hex);
	return string;
}

void put_json_line(const struct input_key *key, json_t *fields)
{
	json_t *text = json_stringn(key->bytes, key->size);
	json_t *line = json_pack("{so}", text ? "key" : "key_hex", text ?: hex_string(key));

	json_object_update_new(line, fields);
	json_dumpf(line, stdout, 0);
	end_line();
	json_decref(line);
}
