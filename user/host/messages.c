#include "host/messages.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "util/base.h"
#include "util/utf8.h"

void messages_add(struct messages *messages, const char *format, ...)
{
	char line[4096];
	va_list args;

	va_start(args, format);
	vsnprintf(line, sizeof(line), format, args);
	va_end(args);
	utf8_make_printable(line);
	messages->lines = xreallocarray(messages->lines, messages->count + 1, sizeof(char *));
	messages->lines[messages->count++] = xstrdup(line);
}

void messages_free(struct messages *messages)
{
	while (messages->count)
		free(messages->lines[--messages->count]);
	free(messages->lines);
	messages->lines = NULL;
}
