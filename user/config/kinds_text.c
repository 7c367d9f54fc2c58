/* The kinds of key that hold an address, text or bytes: how each is spelt, and how it is shown. */
#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "config/keys.h"
#include "config/text.h"

#define BLANKS "\t\r\n"

int address_parse_unmapped(const char *text, struct address *out, struct error *err)
{
	static const uint8_t mapped[12] = { [10] = 0xff, [11] = 0xff };

	if (address_parse(text, out, err))
		return -1;
	if (out->family == AF_INET6 && !memcmp(out->bytes, mapped, sizeof(mapped)))
		*out = address_from(AF_INET, out->bytes + sizeof(mapped));
	return 0;
}

static const char *why_unusable(const struct address *address)
{
	static const uint8_t zero[16];
	const uint8_t *bytes = address->bytes;

	if (!memcmp(bytes, zero, sizeof(zero)))
		return "the unspecified address";
	if (address->family == AF_INET ? bytes[0] >> 4 == 0xe : bytes[0] == 0xff)
		return "a multicast address";
	if (address->family == AF_INET && !memcmp(bytes, "\xff\xff\xff\xff", 4))
		return "the broadcast address";
	if (address_is_link_local(address))
		return "link-local, which means nothing without a link";
	return NULL;
}

static int read_address(const struct key *key, void *object, const char *text, struct error *err)
{
	struct address *address = key_field(key, object);
	struct endpoint endpoint;
	struct error ignored;

	if (address_parse_unmapped(text, address, err)) {
		if (!endpoint_parse(text, &endpoint, &ignored))
			failf(err,
			      "'%.64s' has a port; give the address alone, since packets keep the service's port",
			      text);
		return -1;
	}
	if (why_unusable(address))
		return failf(err, "'%.64s' is %s; give a unicast address that can be routed", text,
			     why_unusable(address));
	return 0;
}

static json_t *show_address(const struct key *key, const void *object)
{
	return json_string(address_text(key_field(key, object)).s);
}

static int read_listener(const struct key *key, void *object, const char *text, struct error *err)
{
	struct endpoint *endpoint = key_field(key, object);

	if (text_means_off(text))
		return 0;
	if (endpoint_parse(text, endpoint, err))
		return -1;
	return endpoint->port ? 0 : failf(err, "'%.64s' needs a port number", text);
}

static json_t *show_listener(const struct key *key, const void *object)
{
	return key_is_default(key, object) ? NULL
					   : json_string(endpoint_text(key_field(key, object)).s);
}

static int validate_length(const struct key *key, size_t size, struct error *err)
{
	if (size < key->min)
		return failf(err, "it is empty; give some text");
	if (size > key->max)
		return failf(err, "%zu bytes is too long: the limit is %u", size, key->max);
	return 0;
}

static int read_text(const struct key *key, void *object, const char *text, struct error *err)
{
	/* A secret is never shown in a line of output, so it may span several. */
	const char *allowed = key->secret ? BLANKS : "";

	if (validate_length(key, strlen(text), err))
		return -1;
	if (!text_is_printable(text, strlen(text), allowed))
		return failf(err, "it holds a control character or a line break; remove that");
	if (key->validate && key->validate(text, err))
		return -1;
	*(char **)key_field(key, object) = xstrdup(text);
	return 0;
}

static json_t *show_text(const struct key *key, const void *object)
{
	return key_is_default(key, object) ? NULL : json_string(*(char **)key_field(key, object));
}

int key_set_bytes(const struct key *key, void *object, const char *bytes, size_t size,
		  struct error *err)
{
	char **field = key_field(key, object);

	if (*field)
		return failf(err, "%s is given too; keep one of them", key->alias_of);
	if (validate_length(key, size, err))
		return -1;
	*field = memcpy(xcalloc(size + 1, 1), bytes, size);
	*(size_t *)key_second_field(key, object) = size;
	return 0;
}

static int read_hex(const struct key *key, void *object, const char *text, struct error *err)
{
	char *bytes = xcalloc(strlen(text) / 2 + 1, 1);
	const char *at = text + (strncasecmp(text, "0x", 2) ? 0 : 2);
	size_t size = 0;
	int result;

	while (isxdigit((unsigned char)at[0]) && isxdigit((unsigned char)at[1])) {
		bytes[size++] = strtoul((char[]){ at[0], at[1], '\0' }, NULL, 16);
		at += 2 + strspn(at + 2, " :" BLANKS);
	}
	if (*at)
		result =
			failf(err, "'%.64s' is not pairs of hex digits; write it like \"00 01 ff\"",
			      text);
	else
		result = key_set_bytes(key, object, bytes, size, err);
	free(bytes);
	return result;
}

/* Bytes that are text show under the plain key, and any others under its hex spelling. */
static json_t *show_bytes(const struct key *key, const void *object)
{
	const char *bytes = *(char **)key_field(key, object);
	size_t size = *(size_t *)key_second_field(key, object);
	char hex[2 * HEALTH_MAX_PAYLOAD + 1];

	if (!bytes)
		return NULL;
	if (text_is_printable(bytes, size, BLANKS))
		return key->alias_of ? NULL : json_stringn(bytes, size);
	for (size_t i = 0; i < size; i++)
		snprintf(hex + 2 * i, 3, "%02x", (uint8_t)bytes[i]);
	return key->alias_of ? json_stringn(hex, 2 * size) : NULL;
}

const struct key_kind kind_address = { STORAGE_ADDRESS, read_address, show_address };
const struct key_kind kind_listener = { STORAGE_ENDPOINT, read_listener, show_listener };
const struct key_kind kind_text = { STORAGE_TEXT, read_text, show_text };
const struct key_kind kind_bytes = { STORAGE_BYTES, NULL, show_bytes };
const struct key_kind kind_hex = { STORAGE_BYTES, read_hex, show_bytes };
const struct key_kind kind_section = { STORAGE_SECTION, NULL, NULL };
const struct key_kind kind_list = { STORAGE_LIST, NULL, NULL };
