#include "config/duration.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>

#include "util/base.h"

#define DECIMAL_ONE UINT64_C(1000000)

/*
 * Reads 12, 1.25 or .5 as a count of millionths, and moves past it. It stops before a digit that is
 * too fine to hold. A huge number saturates, far above UINT32_MAX ones.
 */
static bool decimal_take(const char **text, uint64_t *millionths)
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

/* Largest first. The first name is the one that is printed. */
static const struct unit {
	uint32_t ms;
	const char *names[5];
} units[] = {
	{ 86400000, { "d", "day", "days" } },
	{ 3600000, { "h", "hr", "hour", "hours" } },
	{ 60000, { "m", "min", "mins", "minute", "minutes" } },
	{ 1000, { "s", "sec", "secs", "second", "seconds" } },
	{ 1, { "ms", "msec" } },
};

static const struct unit *take_unit(const char **text)
{
	const char *name = *text + strspn(*text, " ");
	size_t length = 0;

	while (isalpha((unsigned char)name[length]))
		length++;
	*text = name + length + strspn(name + length, " ");
	for (const struct unit *unit = units; unit < units + ARRAY_SIZE(units); unit++)
		for (size_t i = 0; i < ARRAY_SIZE(unit->names) && unit->names[i]; i++)
			if (strlen(unit->names[i]) == length &&
			    !strncasecmp(name, unit->names[i], length))
				return unit;
	return NULL;
}

int duration_parse(const char *text, uint32_t *ms, struct error *err)
{
	const struct unit *previous = NULL;
	const char *at = text;
	uint64_t total = 0, number;

	if (decimal_take(&at, &number) && !*at) {
		*ms = 0;
		if (!number)
			return 0;
		return failf(err, "'%.32s' has no unit; write %.32ss or %.32sms", text, text, text);
	}
	at = text;
	do {
		const struct unit *unit = decimal_take(&at, &number) ? take_unit(&at) : NULL;

		if (!unit || (previous && unit->ms >= previous->ms))
			return failf(
				err,
				"'%.64s' is not a duration; write it like 500ms, 30s, 15m or 1h30m",
				text);
		if (number > UINT32_MAX * DECIMAL_ONE / unit->ms)
			total = UINT32_MAX + 1ULL;
		else if (number * unit->ms % DECIMAL_ONE)
			return failf(err, "'%.64s' is not a whole number of milliseconds", text);
		else
			total += number * unit->ms / DECIMAL_ONE;
		previous = unit;
	} while (*at);
	if (total > UINT32_MAX)
		return failf(err, "'%.64s' is too long; give at most 49d", text);
	*ms = total;
	return 0;
}

struct duration_text duration_text(uint32_t ms)
{
	struct duration_text text = { "0s" };
	const struct unit *unit = units;

	while (ms % unit->ms)
		unit++;
	if (ms)
		snprintf(text.s, sizeof(text.s), "%u%s", ms / unit->ms, unit->names[0]);
	return text;
}
