/* Numbers with a fraction, read exactly: 0.1 has no rounding error here, and no locale. */
#pragma once

#include <ctype.h>
#include <stdbool.h>
#include <stdint.h>

#define DECIMAL_ONE UINT64_C(1000000)

/*
 * Reads 12, 1.25 or .5 as a count of millionths, and moves past it. It stops before a digit that is
 * too fine to hold. A huge number saturates, far above UINT32_MAX ones.
 */
static inline bool decimal_take(const char **text, uint64_t *millionths)
{
	const char *start = *text, *at = start;
	uint64_t value = 0;

	for (; isdigit((unsigned char)*at); at++)
		if (value < UINT64_MAX / 100)
			value = value * 10 + (*at - '0') * DECIMAL_ONE;
	if (at[0] == '.' && isdigit((unsigned char)at[1])) {
		uint64_t place = DECIMAL_ONE / 10;

		for (at++; isdigit((unsigned char)*at) && (place || *at == '0'); place /= 10)
			value += (*at++ - '0') * place;
	}
	*text = at;
	*millionths = value;
	return at != start;
}
