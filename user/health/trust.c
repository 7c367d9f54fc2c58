#include "health/trust.h"

#include <errno.h>
#include <openssl/err.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/base.h"
#include "util/must.h"

struct trust {
	struct trust *next;
	char *ca_file; /* "" for the system's */
	X509_STORE *store;
	struct stat seen; /* the file, when it was last read */
};

static bool same_version(const struct stat *a, const struct stat *b)
{
	return a->st_dev == b->st_dev && a->st_ino == b->st_ino && a->st_size == b->st_size &&
	       !memcmp(&a->st_ctim, &b->st_ctim, sizeof(a->st_ctim));
}

static int read_if_changed(struct trust *trust, struct error *err)
{
	const char *path = trust->ca_file;
	struct stat now = { 0 };
	X509_STORE *store;

	if (*path && (stat(path, &now) || access(path, R_OK)))
		return failf(err, "cannot read ca-file %s: %s", path, strerror(errno));
	if (*path && !S_ISREG(now.st_mode))
		return failf(err, "ca-file %s is not a regular file", path);
	if (trust->store && same_version(&now, &trust->seen))
		return 0;

	store = must(X509_STORE_new());
	/* As in browsers, a trusted certificate need not be a root. */
	X509_STORE_set_flags(store, X509_V_FLAG_PARTIAL_CHAIN);
	if (!*path) {
		X509_STORE_set_default_paths(store);
	} else if (!X509_STORE_load_file(store, path)) {
		X509_STORE_free(store);
		ERR_clear_error();
		return failf(err, "ca-file %s holds no certificate in PEM format", path);
	}
	X509_STORE_free(trust->store);
	trust->store = store;
	trust->seen = now;
	return 0;
}

int trust_find(struct trust **list, const char *ca_file, X509_STORE **store, struct error *err)
{
	const char *path = ca_file ? ca_file : "";
	struct trust *trust = *list;
	int result;

	while (trust && strcmp(trust->ca_file, path) != 0)
		trust = trust->next;
	if (!trust) {
		trust = xcalloc(1, sizeof(*trust));
		trust->ca_file = xstrdup(path);
		trust->next = *list;
		*list = trust;
	}
	result = read_if_changed(trust, err);
	*store = trust->store;
	return result;
}

void trust_free(struct trust *list)
{
	for (struct trust *next; list; list = next) {
		next = list->next;
		X509_STORE_free(list->store);
		free(list->ca_file);
		free(list);
	}
}
