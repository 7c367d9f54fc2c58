/* Files that the user names, where "-" is stdin. */
#pragma once

#include <stddef.h>

#include "util/error.h"

/* The caller frees what these return. */
char *read_stdin(size_t limit, size_t *size, struct error *err);
char *read_input(const char *path, size_t *size, struct error *err);

/* What to call the file in an error. */
const char *input_name(const char *path);
