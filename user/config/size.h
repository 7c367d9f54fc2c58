/* Amounts of memory, such as 512M, 64GiB and 64GB. */
#pragma once

#include <stdint.h>

#include "util/error.h"

/* Returned by value, so that `size_text(bytes).s` can be an argument of printf. */
struct size_text {
	char s[32];
};

/* KB, MB, GB and TB are powers of 1000. K, Ki, KiB and the like are powers of 1024. */
int size_parse(const char *text, uint64_t *bytes, struct error *err);
/* In the largest unit that is exact, so that size_parse() gives the same number back. */
struct size_text size_text(uint64_t bytes);
/* Rounded up to a tenth of the largest binary unit that it fills. */
struct size_text size_text_rounded_up(uint64_t bytes);
