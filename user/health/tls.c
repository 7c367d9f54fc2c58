#include "health/tls.h"

#include <errno.h>
#include <event2/bufferevent_ssl.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/must.h"

/* Certificates are slow to load, so checks that trust the same ones share them. */
struct trust {
	struct trust *next;
	char *ca_file; /* "" for the system's */
	SSL_CTX *context;
	struct stat seen; /* the file, when it was last read */
};

struct tls {
	SSL_CTX *unverified;
	struct trust *trusts;
};

static SSL_CTX *new_context(int verify)
{
	SSL_CTX *context = must(SSL_CTX_new(TLS_client_method()));

	SSL_CTX_set_verify(context, verify, NULL);
	/* Many servers end a response by closing, with no close_notify. */
	SSL_CTX_set_options(context, SSL_OP_IGNORE_UNEXPECTED_EOF);
	/* As in browsers, a trusted certificate need not be a root. */
	X509_VERIFY_PARAM_set_flags(SSL_CTX_get0_param(context), X509_V_FLAG_PARTIAL_CHAIN);
	return context;
}

static bool same_version(const struct stat *a, const struct stat *b)
{
	return a->st_dev == b->st_dev && a->st_ino == b->st_ino && a->st_size == b->st_size &&
	       !memcmp(&a->st_ctim, &b->st_ctim, sizeof(a->st_ctim));
}

/* Reads the file if it has changed. After a failure the certificates from before stay in use. */
static int refresh(struct trust *trust, struct error *err)
{
	const char *path = trust->ca_file;
	struct stat now = { 0 };
	SSL_CTX *context;

	if (*path && (stat(path, &now) || access(path, R_OK)))
		return failf(err, "cannot read ca-file %s: %s", path, strerror(errno));
	if (*path && !S_ISREG(now.st_mode))
		return failf(err, "ca-file %s is not a regular file", path);
	if (trust->context && same_version(&now, &trust->seen))
		return 0;

	context = new_context(SSL_VERIFY_PEER);
	if (!*path) {
		SSL_CTX_set_default_verify_paths(context);
	} else if (!SSL_CTX_load_verify_file(context, path)) {
		SSL_CTX_free(context);
		ERR_clear_error();
		return failf(err, "ca-file %s holds no certificate in PEM format", path);
	}
	SSL_CTX_free(trust->context);
	trust->context = context;
	trust->seen = now;
	return 0;
}

/* *context may be usable even after a failure. */
static int find_context(struct tls *tls, const struct health_config *config, SSL_CTX **context,
			struct error *err)
{
	const char *path = config->ca_file ? config->ca_file : "";
	struct trust *trust = tls->trusts;
	int result;

	if (!config->verify) {
		if (!tls->unverified)
			tls->unverified = new_context(SSL_VERIFY_NONE);
		*context = tls->unverified;
		return 0;
	}
	while (trust && strcmp(trust->ca_file, path) != 0)
		trust = trust->next;
	if (!trust) {
		trust = xcalloc(1, sizeof(*trust));
		trust->ca_file = xstrdup(path);
		trust->next = tls->trusts;
		tls->trusts = trust;
	}
	result = refresh(trust, err);
	*context = trust->context;
	return result;
}

int tls_prepare(struct tls *tls, const struct health_config *config, struct error *err)
{
	SSL_CTX *context;

	return find_context(tls, config, &context, err);
}

/* `host` is a Host header, so it may have a port. RFC 6066 allows no address as a server name. */
static bool ask_for(SSL *ssl, const char *host, const struct address *address)
{
	X509_VERIFY_PARAM *verify = SSL_get0_param(ssl);
	struct address literal;
	struct error ignored;
	char name[256];

	if (host && address_parse(host, &literal, &ignored)) {
		int length = host[0] == '[' ? strcspn(host, "]") + 1 : strcspn(host, ":");

		if (length && host[length - 1] == '.')
			length--;
		snprintf(name, sizeof(name), "%.*s", length, host);
		if (address_parse(name, &literal, &ignored))
			return SSL_set_tlsext_host_name(ssl, name) && SSL_set1_host(ssl, name);
	}
	if (host)
		address = &literal;
	return X509_VERIFY_PARAM_set1_ip(verify, address->bytes, address_size(address));
}

struct bufferevent *tls_stream(struct tls *tls, struct event_base *base,
			       const struct health_config *config, const struct address *address)
{
	struct error ignored;
	SSL_CTX *context;
	SSL *ssl;

	find_context(tls, config, &context, &ignored);
	if (!context)
		return NULL;
	ssl = must(SSL_new(context));
	if (!ask_for(ssl, config->host, address)) {
		SSL_free(ssl);
		return NULL;
	}
	return must(bufferevent_openssl_socket_new(base, -1, ssl, BUFFEREVENT_SSL_CONNECTING,
						   BEV_OPT_CLOSE_ON_FREE));
}

const char *tls_failure(struct bufferevent *stream)
{
	SSL *ssl = bufferevent_openssl_get_ssl(stream);
	const char *reason = NULL;
	unsigned long error;

	if (!ssl)
		return NULL;
	if (SSL_get_verify_mode(ssl) != SSL_VERIFY_NONE && SSL_get_verify_result(ssl) != X509_V_OK)
		return X509_verify_cert_error_string(SSL_get_verify_result(ssl));
	/* They come newest first, and the oldest is the cause. */
	while ((error = bufferevent_get_openssl_error(stream)))
		if (ERR_GET_LIB(error) == ERR_LIB_SSL)
			reason = ERR_reason_error_string(error);
	return reason;
}

struct tls *tls_open(void)
{
	return xcalloc(1, sizeof(struct tls));
}

void tls_close(struct tls *tls)
{
	while (tls->trusts) {
		struct trust *trust = tls->trusts;

		tls->trusts = trust->next;
		SSL_CTX_free(trust->context);
		free(trust->ca_file);
		free(trust);
	}
	SSL_CTX_free(tls->unverified);
	free(tls);
}
