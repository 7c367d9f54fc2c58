/*
 * The certificates that https probes trust. They are slow to load, so each ca-file is read once and
 * shared. libcurl's own cache holds one file only, and does not notice when that changes.
 */
#pragma once

#include <openssl/x509_vfy.h>

#include "util/error.h"

/* A list with an entry for each ca-file. NULL is the empty list. */
struct trust;

/*
 * Gives the certificates of `ca_file`, or the system's for NULL, and reads the file again if it has
 * changed. On failure *store has those that were last read from it, or is NULL. The list keeps the
 * reference.
 */
int trust_find(struct trust **list, const char *ca_file, X509_STORE **store, struct error *err);
void trust_free(struct trust *list);
