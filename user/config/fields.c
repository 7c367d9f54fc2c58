/* Gets, sets, compares, copies and frees a key's field, by its kind of storage. */
#include <stdlib.h>
#include <string.h>

#include "config/keys.h"

static char **text_of(const struct key *key, const void *object)
{
	return key_field(key, object);
}

static size_t text_size(const struct key *key, const void *object)
{
	if (key->kind->storage == STORAGE_BYTES)
		return *(size_t *)key_second_field(key, object);
	return strlen(*text_of(key, object));
}

static bool owns_text(const struct key *key)
{
	return !key->alias_of &&
	       (key->kind->storage == STORAGE_TEXT || key->kind->storage == STORAGE_BYTES);
}

static bool is_number(const struct key *key)
{
	return key->kind->storage == STORAGE_NUMBER || key->kind->storage == STORAGE_RANGE;
}

static uint64_t default_of(const struct key *key, const void *object)
{
	return key->default_for ? key->default_for(object) : key->default_value;
}

uint64_t key_number(const struct key *key, const void *object)
{
	const void *field = key_field(key, object);

	if (key->kind->storage == STORAGE_RANGE)
		return *(uint16_t *)field | (uint32_t)(*(uint16_t *)key_second_field(key, object))
						    << 16;
	if (key->size == 1)
		return *(uint8_t *)field;
	if (key->size == 2)
		return *(uint16_t *)field;
	return key->size == 4 ? *(uint32_t *)field : *(uint64_t *)field;
}

void key_set_number(const struct key *key, void *object, uint64_t number)
{
	void *field = key_field(key, object);

	if (key->size == 1)
		*(uint8_t *)field = number;
	else if (key->size == 2)
		*(uint16_t *)field = number;
	else if (key->size == 4)
		*(uint32_t *)field = number;
	else
		*(uint64_t *)field = number;
	if (key->kind->storage == STORAGE_RANGE)
		*(uint16_t *)key_second_field(key, object) = number >> 16;
}

void key_reset(const struct key *key, void *object)
{
	if (key->alias_of)
		return;
	if (owns_text(key))
		free(*text_of(key, object));
	if (key->section)
		section_free(key->section, key_field(key, object));
	if (key->kind->storage == STORAGE_BYTES)
		*(size_t *)key_second_field(key, object) = 0;
	if (is_number(key))
		key_set_number(key, object, default_of(key, object));
	else
		memset(key_field(key, object), 0, key->size);
}

bool key_is_default(const struct key *key, const void *object)
{
	const void *field = key_field(key, object);

	if (is_number(key))
		return key_number(key, object) == default_of(key, object);
	if (key->section)
		return key_is_default(key->section->keys, field);
	if (key->kind->storage == STORAGE_TEXT)
		return !*text_of(key, object) || !**text_of(key, object);
	if (key->kind->storage == STORAGE_BYTES)
		return !*text_of(key, object);
	return key->kind->storage != STORAGE_LIST && !((const struct address *)field)->family;
}

static int order(uint64_t a, uint64_t b)
{
	return (a > b) - (a < b);
}

int key_compare(const struct key *key, const void *a, const void *b)
{
	if (is_number(key))
		return order(key_number(key, a), key_number(key, b));
	if (key->section)
		return section_compare(key->section, key_field(key, a), key_field(key, b));
	if (key->kind->storage == STORAGE_LIST)
		return 0;
	if (key->kind->storage == STORAGE_ADDRESS)
		return address_compare(key_field(key, a), key_field(key, b));
	if (key->kind->storage == STORAGE_ENDPOINT) {
		const struct endpoint *left = key_field(key, a), *right = key_field(key, b);

		return address_compare(&left->address, &right->address)
			       ?: order(left->port, right->port);
	}

	const char *left = *text_of(key, a), *right = *text_of(key, b);

	if (!left || !right)
		return order(!!left, !!right);
	return order(text_size(key, a), text_size(key, b))
		       ?: memcmp(left, right, text_size(key, a));
}

int section_compare(const struct section *section, const void *a, const void *b)
{
	int result = 0;

	for (const struct key *key = section->keys; key < section_end(section) && !result; key++)
		result = key_compare(key, a, b);
	return result;
}

void section_unshare(const struct section *section, void *object)
{
	for (const struct key *key = section->keys; key < section_end(section); key++) {
		if (key->section)
			section_unshare(key->section, key_field(key, object));
		if (owns_text(key) && *text_of(key, object)) {
			size_t size = text_size(key, object);

			*text_of(key, object) =
				memcpy(xcalloc(size + 1, 1), *text_of(key, object), size);
		}
	}
}

void section_free(const struct section *section, void *object)
{
	for (const struct key *key = section->keys; key < section_end(section); key++)
		if (key->section || owns_text(key))
			key_reset(key, object);
}
