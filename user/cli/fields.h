/* Reads the daemon's answers. A field that is missing or null reads as "", 0 or false. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <string.h>

#include "util/address.h"

static inline const char *text_of(const json_t *object, const char *key)
{
	return json_string_value(json_object_get(object, key)) ?: "";
}

static inline bool text_is(const json_t *object, const char *key, const char *text)
{
	return !strcmp(text_of(object, key), text);
}

static inline long long number_of(const json_t *object, const char *key)
{
	return json_integer_value(json_object_get(object, key));
}

static inline double real_of(const json_t *object, const char *key)
{
	return json_number_value(json_object_get(object, key));
}

static inline bool flag_of(const json_t *object, const char *key)
{
	return json_is_true(json_object_get(object, key));
}

/* Declares `item`, and visits each element of the array at `key`. */
#define FOREACH(item, object, key)                                                          \
	for (size_t item##_index = 0, item##_go = 1; item##_go; item##_go = 0)              \
		for (json_t * (item);                                                       \
		     ((item) = json_array_get(json_object_get(object, key), item##_index)); \
		     item##_index++)

static inline size_t count_of(const json_t *object, const char *key)
{
	return json_array_size(json_object_get(object, key));
}

/* A service's ADDR:PORT/PROTO. */
struct address_text vip_text(const json_t *service);
/* A backend that is down may be drained as well. */
static inline bool is_drained(const json_t *backend)
{
	return flag_of(backend, "drain") || !number_of(backend, "weight");
}

size_t backends_in_state(const json_t *service, const char *state);
/* The share, from 0 to 1, of the service's slots that `key` counts in `object`. */
double slot_share(const json_t *service, const json_t *object, const char *key);
