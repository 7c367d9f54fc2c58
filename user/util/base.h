/* Allocation, the clock and other helpers that every folder uses. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/param.h>

#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))

/*
 * These end the process when memory runs out. That is safe, since the kernel goes on forwarding
 * without the daemon.
 */
void *xcalloc(size_t count, size_t size) __attribute__((returns_nonnull));
void *xreallocarray(void *old, size_t count, size_t size) __attribute__((returns_nonnull));
/* For a large array that will be written in full: it is paged in at once, which is quicker. */
void *xalloc_resident(size_t count, size_t size) __attribute__((returns_nonnull));
char *xstrdup(const char *text) __attribute__((returns_nonnull));
char *xasprintf(const char *format, ...) __attribute__((format(printf, 1, 2), returns_nonnull));

/* CLOCK_MONOTONIC, which the BPF programs read too. */
uint64_t now_us(void);
uint64_t now_ms(void);

static inline const char *plural(long long count)
{
	return count == 1 ? "" : "s";
}
