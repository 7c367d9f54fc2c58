/* Errors are sentences for the user: they name the cause and, where there is one, the cure. */
#pragma once

struct error {
	char text[1024];
};

/* Both return -1, so that a caller can write `return failf(err, ...)`. */
int failf(struct error *err, const char *format, ...) __attribute__((format(printf, 2, 3)));
/* Puts "context: " before the text that is already there. */
int fail_within(struct error *err, const char *format, ...) __attribute__((format(printf, 2, 3)));
