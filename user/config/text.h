/* Decodes text files in any Unicode encoding, with any line ends. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "util/error.h"

/*
 * Takes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and with any line ends. Returns
 * well-formed UTF-8 with no mark, LF for each line end and no NUL but the one that ends it; the
 * caller frees it. Anything else gives NULL and an error that begins with "name:line: ".
 */
char *text_decode(const char *bytes, size_t size, size_t *out_size, const char *name,
		  struct error *err);

/*
 * Says whether this is UTF-8 with no control character or line break, but for those in `allowed`.
 */
bool text_is_printable(const char *text, size_t size, const char *allowed);
