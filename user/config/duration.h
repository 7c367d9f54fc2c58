/* Lengths of time, such as 500ms, 1.5s and 1h30m. */
#pragma once

#include <stdint.h>

#include "util/error.h"

/* Returned by value, so that `duration_text(ms).s` can be an argument of printf. */
struct duration_text {
	char s[16];
};

/* A number with no unit is refused, 0 aside: tools disagree on what it means. */
int duration_parse(const char *text, uint32_t *ms, struct error *err);
/* In the largest unit that is exact. */
struct duration_text duration_text(uint32_t ms);
