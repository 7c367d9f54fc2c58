/*
 * Which backends a service can use, given their next hops and health, and what the kernel is told.
 */
#pragma once

#include "daemon/service.h"

/* Sets each member's standing, and all_down. Returns whether the table in force must change. */
bool standing_assess(const struct daemon *daemon, struct revision *revision);
bool standing_is_pending(const struct revision *revision, bool newcomers_only);
/* Whether to leave the table alone for now, although standing_assess() would have it changed. */
bool standing_is_cut_off(const struct revision *revision, uint64_t now);
/* How long backends that come back together may take to be seen. */
uint32_t standing_recovery_ms(const struct service_config *config);
/* NULL for a backend that is reachable and healthy. The caller frees it. */
char *standing_problem(const struct member *member);

/* Writes the records of all members, or only of those that carry no traffic yet. */
void standing_write(struct daemon *daemon, const struct revision *revision, bool newcomers_only);
