#include "util/error.h"

#include <stdarg.h>
#include <stdio.h>

#include "util/utf8.h"

int failf(struct error *err, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	vsnprintf(err->text, sizeof(err->text), format, args);
	va_end(args);
	utf8_make_printable(err->text);
	return -1;
}

int fail_within(struct error *err, const char *format, ...)
{
	struct error cause = *err, context;
	va_list args;

	va_start(args, format);
	vsnprintf(context.text, sizeof(context.text), format, args);
	va_end(args);
	return failf(err, "%s: %s", context.text, cause.text);
}
