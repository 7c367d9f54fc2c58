/* The kinds of key whose value is stored as a number: how each is spelt, and how it is shown. */
#include <ctype.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "config/duration.h"
#include "config/keys.h"
#include "config/size.h"

static int set(const struct key *key, void *object, uint64_t number)
{
	key_set_number(key, object, number);
	return 0;
}

/* NAN unless it is a number as YAML or JSON write them: 80, 80.0, 0x50, 1_000 or 1.048576e+06. */
static double to_number(const char *text)
{
	char bare[64], *end;
	size_t length = 0;

	for (; *text && length < sizeof(bare) - 1; text++)
		if (*text != '_' || !length)
			bare[length++] = *text;
	bare[length] = '\0';

	double number = strtod(bare, &end);

	return *text || *end || !length ? NAN : number;
}

static int read_whole(const struct key *key, void *object, const char *text, const char *or_else,
		      struct error *err)
{
	const char *digits = text + (text[0] == '+');
	double number = to_number(text);

	if (digits[0] == '0' && (isdigit((unsigned char)digits[1]) || digits[1] == '_'))
		return failf(
			err,
			"'%.64s' is ambiguous, since some tools read a leading zero as octal; leave the zero out",
			text);
	if (number >= key->min && number <= key->max && number == floor(number))
		return set(key, object, number);
	return failf(err, "'%.64s' is not a whole number from %u to %u%s", text, key->min, key->max,
		     or_else);
}

static int read_number(const struct key *key, void *object, const char *text, struct error *err)
{
	return read_whole(key, object, text, "", err);
}

/* A number below the key's minimum is a default that means "none", and is not printed. */
static json_t *show_number(const struct key *key, const void *object)
{
	return key_number(key, object) < key->min ? NULL : json_integer(key_number(key, object));
}

static int read_port(const struct key *key, void *object, const char *text, struct error *err)
{
	if (!strcasecmp(text, "any"))
		return set(key, object, 0);
	return read_whole(key, object, text, ", or any", err);
}

static json_t *show_port(const struct key *key, const void *object)
{
	return show_number(key, object) ?: json_string("any");
}

static int flag_from_text(const char *text)
{
	static const char *const words[] = { "false", "true", "no", "yes", "off", "on", "0", "1" };

	for (size_t i = 0; i < ARRAY_SIZE(words); i++)
		if (!strcasecmp(text, words[i]))
			return i % 2;
	return -1;
}

bool text_means_off(const char *text)
{
	return !flag_from_text(text) || !strcasecmp(text, "none");
}

static int read_flag(const struct key *key, void *object, const char *text, struct error *err)
{
	int flag = flag_from_text(text);

	return flag < 0 ? failf(err, "'%.64s' is not true or false", text) : set(key, object, flag);
}

static json_t *show_flag(const struct key *key, const void *object)
{
	return json_boolean(key_number(key, object));
}

static int read_choice(const struct key *key, void *object, const char *text, struct error *err)
{
	char all[256] = "";

	for (uint32_t i = 0; i <= key->max; i++)
		if (key->choice(i) && !strcasecmp(text, key->choice(i)))
			return set(key, object, i);
	for (uint32_t i = 0; i <= key->max; i++) {
		size_t used = strlen(all);

		if (key->choice(i))
			snprintf(all + used, sizeof(all) - used, "%s%s",
				 !used		 ? ""
				 : i == key->max ? " or "
						 : ", ",
				 key->choice(i));
	}
	return failf(err, "'%.64s' is not known; give %s", text, all);
}

static json_t *show_choice(const struct key *key, const void *object)
{
	return json_string(key->choice(key_number(key, object)));
}

static int read_duration(const struct key *key, void *object, const char *text, struct error *err)
{
	uint32_t ms;

	if (duration_parse(text, &ms, err))
		return -1;
	if (ms < key->min || ms > key->max)
		return failf(err, "'%.64s' is out of range; give %s to %s", text,
			     duration_text(key->min).s, duration_text(key->max).s);
	return set(key, object, ms);
}

static json_t *show_duration(const struct key *key, const void *object)
{
	return json_string(duration_text(key_number(key, object)).s);
}

static int read_size(const struct key *key, void *object, const char *text, struct error *err)
{
	uint64_t bytes;

	return size_parse(text, &bytes, err) ?: set(key, object, bytes);
}

static json_t *show_size(const struct key *key, const void *object)
{
	return json_string(size_text(key_number(key, object)).s);
}

static int read_ratio(const struct key *key, void *object, const char *text, struct error *err)
{
	double exact = to_number(text) * 1000, permille = round(exact);

	if (permille >= key->min && permille <= key->max && fabs(exact - permille) < 1e-6)
		return set(key, object, permille);
	return failf(
		err,
		"'%.64s' is not a number above 1 and at most %u, with up to three decimals; 1.25 allows a quarter over the fair share",
		text, key->max / 1000);
}

static json_t *show_ratio(const struct key *key, const void *object)
{
	return key_number(key, object) ? json_real(key_number(key, object) / 1000.0) : NULL;
}

static int read_status(const struct key *key, void *object, const char *text, struct error *err)
{
	char *end;
	unsigned long low = strtoul(text, &end, 10), high = low;

	end += strspn(end, " ");
	if (low < 10 && !strcasecmp(end, "xx")) {
		low *= 100;
		high = low + 99;
		end += 2;
	} else if (*end == '-') {
		high = strtoul(end + 1, &end, 10);
	}
	if (*end || low < key->min || high < low || high > key->max)
		return failf(err,
			     "'%.64s' is not an HTTP status; write it like 200, 2xx or 200-399",
			     text);
	return set(key, object, low | high << 16);
}

static json_t *show_status(const struct key *key, const void *object)
{
	uint32_t low = key_number(key, object) & 0xffff, high = key_number(key, object) >> 16;

	return low == high ? json_integer(low) : json_sprintf("%u-%u", low, high);
}

const struct key_kind kind_number = { STORAGE_NUMBER, read_number, show_number };
const struct key_kind kind_port = { STORAGE_NUMBER, read_port, show_port };
const struct key_kind kind_flag = { STORAGE_NUMBER, read_flag, show_flag };
const struct key_kind kind_choice = { STORAGE_NUMBER, read_choice, show_choice };
const struct key_kind kind_duration = { STORAGE_NUMBER, read_duration, show_duration };
const struct key_kind kind_size = { STORAGE_NUMBER, read_size, show_size };
const struct key_kind kind_ratio = { STORAGE_NUMBER, read_ratio, show_ratio };
const struct key_kind kind_status = { STORAGE_RANGE, read_status, show_status };
