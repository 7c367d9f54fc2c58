/* Whole files: read within a limit, and written atomically. */
#pragma once

#include <stddef.h>

#include "util/error.h"

/* The bytes and a NUL, to be freed. On failure errno is set too, to EFBIG beyond the limit. */
char *file_read(const char *path, size_t limit, size_t *size, struct error *err);

/*
 * Makes the directory if need be, and replaces the file in it. The new one is on disk when this
 * returns 0, and otherwise the old one is intact.
 */
int file_replace(const char *directory, const char *name, const char *bytes, size_t size,
		 struct error *err);
