/* Sentences for the user, gathered for the caller to print. */
#pragma once

#include <stddef.h>

/* Starts as { 0 }. Every line is printable UTF-8. */
struct messages {
	char **lines;
	size_t count;
};

void messages_add(struct messages *messages, const char *format, ...)
	__attribute__((format(printf, 2, 3)));
/* Leaves it empty. */
void messages_free(struct messages *messages);
