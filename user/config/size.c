#include "config/size.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "util/base.h"

/* 1024 TiB. A double holds every whole number up to it exactly. */
#define MAX_BYTES (UINT64_C(1) << 50)

/* Largest first. The first name is the one that is printed. */
static const struct unit {
	uint64_t bytes;
	const char *names[4];
} units[] = {
	{ UINT64_C(1) << 40, { "TiB", "Ti", "T" } }, { UINT64_C(1000000000000), { "TB" } },
	{ UINT64_C(1) << 30, { "GiB", "Gi", "G" } }, { 1000000000, { "GB" } },
	{ UINT64_C(1) << 20, { "MiB", "Mi", "M" } }, { 1000000, { "MB" } },
	{ UINT64_C(1) << 10, { "KiB", "Ki", "K" } }, { 1000, { "KB" } },
	{ 1, { "B", "byte", "bytes", "" } },
};

static const struct unit *find_unit(const char *name)
{
	for (const struct unit *unit = units; unit < units + ARRAY_SIZE(units); unit++)
		for (size_t i = 0; i < ARRAY_SIZE(unit->names) && unit->names[i]; i++)
			if (!strcasecmp(name, unit->names[i]))
				return unit;
	return NULL;
}

int size_parse(const char *text, uint64_t *bytes, struct error *err)
{
	size_t length = strspn(text, "0123456789._eE+"), used = 0;
	const struct unit *unit = find_unit(text + length + strspn(text + length, " "));
	char digits[32] = "", *end;

	/* YAML allows underscores between digits, and some JSON writers use an exponent. */
	for (size_t i = 0; i < length && length < sizeof(digits); i++)
		if (text[i] != '_' || !i)
			digits[used++] = text[i];

	double number = strtod(digits, &end);

	if (!unit || !used || *end || (unit->bytes == 1 && number != floor(number)))
		return failf(
			err,
			"'%.64s' is not a size; write it like 512MiB, 64GiB, 64GB or a whole number of bytes",
			text);
	number = round(number * unit->bytes);
	if (number < 1 || number > MAX_BYTES)
		return failf(err, "'%.64s' is out of range; give 1B to %s", text,
			     size_text(MAX_BYTES).s);
	*bytes = number;
	return 0;
}

struct size_text size_text(uint64_t bytes)
{
	const struct unit *unit = units;
	struct size_text text;

	while (bytes % unit->bytes)
		unit++;
	snprintf(text.s, sizeof(text.s), "%" PRIu64 "%s", bytes / unit->bytes, unit->names[0]);
	return text;
}

struct size_text size_text_rounded_up(uint64_t bytes)
{
	const struct unit *unit = units;
	struct size_text text;

	while (unit->bytes > MAX(bytes, 1) || !powerof2(unit->bytes))
		unit++;
	snprintf(text.s, sizeof(text.s), "%g%s", ceil(bytes * 10.0 / unit->bytes) / 10,
		 unit->names[0]);
	return text;
}
