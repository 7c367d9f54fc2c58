#include "util/log.h"

#include <stdarg.h>
#include <stdio.h>

#include "util/utf8.h"

void log_line(const char *level, const char *format, ...)
{
	char line[2048];
	va_list args;

	va_start(args, format);
	vsnprintf(line, sizeof(line), format, args);
	va_end(args);
	utf8_make_printable(line);
	fprintf(stderr, "%s%s\n", level, line);
}
