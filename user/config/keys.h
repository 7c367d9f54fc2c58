/*
 * The config's keys, as data. Reading, printing, comparing, copying and diffing all walk these
 * tables, so a new key is one line in keys.c.
 */
#pragma once

#include <jansson.h>

#include "config/types.h"

struct key;

enum storage {
	STORAGE_NUMBER, /* an unsigned integer, enum or bool */
	STORAGE_RANGE,	/* two uint16_t; the upper is the second field, and the high half */
	STORAGE_ADDRESS,
	STORAGE_ENDPOINT,
	STORAGE_TEXT,	 /* a string of its own, or NULL */
	STORAGE_BYTES,	 /* the same, with its size in the second field */
	STORAGE_SECTION, /* the key's section; all zero when it is left out */
	STORAGE_LIST,	 /* interfaces, services, backends: each has code of its own */
};

struct key_kind {
	enum storage storage;
	/* NULL for a section, a list and bytes, which read_section() reads itself. */
	int (*read)(const struct key *key, void *object, const char *text, struct error *err);
	/* NULL if the key has nothing to show. */
	json_t *(*show)(const struct key *key, const void *object);
};

struct key {
	const char *name;
	const struct key_kind *kind;
	size_t offset, size, second_offset;
	const char *alias_of; /* this key is another way to write that key's field */
	uint32_t min, max;    /* of a number, or of a length */
	uint64_t default_value;
	bool required;
	bool omit_default; /* never printed at its default, since release 0.1 rejects the key */
	bool secret;	   /* kept out of diffs, which are logged */
	uint32_t (*default_for)(const void *object); /* may read the keys before it */
	const char *(*choice)(uint32_t number);	     /* the name of each from 0 to max, or NULL */
	int (*validate)(const char *text, struct error *err);
	const struct condition *applies_if;
	const struct section *section;
};

struct condition {
	bool (*holds)(const void *object);
	const char *text;
};

struct section {
	const char *name;
	const struct key *keys;
	size_t count;
	bool has_short_form; /* a scalar stands for the first key alone */
};

extern const struct section top_section, service_section, backend_section, health_section;

extern const struct key_kind kind_number, kind_port, kind_flag, kind_choice, kind_duration,
	kind_ratio, kind_size, kind_status, kind_address, kind_listener, kind_text, kind_bytes,
	kind_hex, kind_section, kind_list;

static inline const struct key *section_end(const struct section *section)
{
	return section->keys + section->count;
}

static inline void *key_field(const struct key *key, const void *object)
{
	return (char *)object + key->offset;
}

static inline void *key_second_field(const struct key *key, const void *object)
{
	return (char *)object + key->second_offset;
}

uint64_t key_number(const struct key *key, const void *object);
void key_set_number(const struct key *key, void *object, uint64_t number);
int key_set_bytes(const struct key *key, void *object, const char *bytes, size_t size,
		  struct error *err);
/* Frees what the key holds, and gives it its default. */
void key_reset(const struct key *key, void *object);
bool key_is_default(const struct key *key, const void *object);
int key_compare(const struct key *key, const void *a, const void *b);

/* These three skip keys that are lists. */
int section_compare(const struct section *section, const void *a, const void *b);
/* After a struct copy, duplicates the object's strings. */
void section_unshare(const struct section *section, void *object);
void section_free(const struct section *section, void *object);

/* "none", or any spelling of false. */
bool text_means_off(const char *text);
/* Reads ::ffff:192.0.2.1 as the IPv4 address that it stands for. */
int address_parse_unmapped(const char *text, struct address *out, struct error *err);
