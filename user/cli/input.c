#include "cli/input.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "config/config.h"

/* Not through /dev/stdin, which cannot be opened when stdin is a socket, as under ssh. */
char *read_stdin(size_t limit, size_t *size, struct error *err)
{
	size_t room = 0;
	char *text = NULL;

	for (*size = 0; *size == room && room <= limit;) {
		room = MIN(2 * room + 65536, limit + 1);
		text = xreallocarray(text, room, 1);
		*size += fread(text + *size, 1, room - *size, stdin);
	}
	if (ferror(stdin))
		failf(err, "cannot read stdin: %s", strerror(errno));
	else if (*size > limit)
		failf(err, "stdin is larger than the limit of %zu MiB", limit >> 20);
	else
		return text;
	free(text);
	return NULL;
}

char *read_input(const char *path, size_t *size, struct error *err)
{
	return strcmp(path, "-") != 0 ? config_read_file(path, size, err)
				      : read_stdin(CONFIG_MAX_SIZE, size, err);
}

const char *input_name(const char *path)
{
	return strcmp(path, "-") != 0 ? path : "stdin";
}
