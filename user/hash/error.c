#include <stdarg.h>
#include <stdio.h>

#include "hash/internal.h"

int shunt__fail(struct shunt_error *error, const char *format, ...)
{
	va_list args;

	if (!error)
		return -1;
	va_start(args, format);
	vsnprintf(error->message, sizeof(error->message), format, args);
	va_end(args);
	return -1;
}

int shunt__no_memory(struct shunt_error *error)
{
	return shunt__fail(error, "out of memory");
}
