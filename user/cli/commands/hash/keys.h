/* Keys come on stdin, one a line, and each line of output begins with one. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

struct input_key {
	const char *bytes; /* any bytes at all */
	size_t size;
	bool is_raw;
	uint64_t digest; /* if is_raw */
};

/*
 * Calls visit() for each key, in constant memory, and flushes stdout whenever it has to wait for
 * input. Prints its errors and returns an EXIT_ code.
 */
int for_each_key(bool raw, void (*visit)(const struct input_key *key, void *context),
		 void *context);

/* A line of text: the key, a tab before each field, and the newline. */
void put_key(const struct input_key *key);
void put_field(const char *text);
void end_line(void);

/* A line of JSON: the key and the fields. Releases `fields`. */
void put_json_line(const struct input_key *key, json_t *fields);
