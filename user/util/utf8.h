#pragma once

#include <stddef.h>

/* The length of the well-formed UTF-8 character (RFC 3629) that text begins with, or 0. */
size_t utf8_length(const char *text, size_t size);

/*
 * Replaces control characters and malformed bytes with '?', in place. The result is safe in a log
 * line, on a terminal and in a JSON string.
 */
void utf8_make_printable(char *text);
