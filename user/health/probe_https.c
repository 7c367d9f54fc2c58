/* The https probe is the http probe over TLS, with a full handshake every time. */
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <string.h>

#include "health/probe_http.h"
#include "health/probe_types.h"
#include "health/trust.h"

struct https_shared {
	struct transfers *transfers;
	struct trust *trust;
};

struct https_probe {
	struct http_probe http;
	/* The certificate must have this address or, if it has no family, this name. */
	struct address address;
	char name[256];
	struct curl_slist *connect_to;
	char error[CURL_ERROR_SIZE];
};

/* `host` is a Host header, so it may have a port, and may be an address. */
static void read_identity(struct https_probe *https, const char *host)
{
	int length = host[0] == '[' ? strcspn(host, "]") + 1 : strcspn(host, ":");
	struct error ignored;

	if (length && host[length - 1] == '.')
		length--;
	snprintf(https->name, sizeof(https->name), "%.*s", length, host);
	if (address_parse(host, &https->address, &ignored) &&
	    address_parse(https->name, &https->address, &ignored))
		https->address.family = 0;
}

static bool require_identity(const struct https_probe *https, X509_VERIFY_PARAM *verify)
{
	if (https->address.family)
		return X509_VERIFY_PARAM_set1_ip(verify, https->address.bytes,
						 address_size(&https->address));
	/* An empty name would turn the check off. */
	return https->name[0] && X509_VERIFY_PARAM_set1_host(verify, https->name, 0);
}

static bool require_trust(struct probe *probe, SSL_CTX *context)
{
	struct https_shared *shared = probe->shared;
	struct error ignored;
	X509_STORE *store;

	trust_find(&shared->trust, probe->target->config.ca_file, &store, &ignored);
	return store && SSL_CTX_set1_verify_cert_store(context, store);
}

static CURLcode on_tls_context(CURL *transfer, void *context, void *private)
{
	struct probe *probe = private;

	(void)transfer;
	/* Many servers end a response by closing, with no close_notify. */
	SSL_CTX_set_options(context, SSL_OP_IGNORE_UNEXPECTED_EOF);
	/* libcurl would write the session's secrets to $SSLKEYLOGFILE. */
	SSL_CTX_set_keylog_callback(context, NULL);
	if (require_identity(probe->state, SSL_CTX_get0_param(context)) &&
	    (!probe->target->config.verify || require_trust(probe, context)))
		return CURLE_OK;
	probe_fail(probe, "TLS: cannot use this host or ca-file");
	return CURLE_ABORTED_BY_CALLBACK;
}

/*
 * libcurl takes the TLS server name from the URL. CURLOPT_CONNECT_TO keeps it from resolving that
 * name. If no URL can hold the name, the URL keeps its address, and no server name is sent.
 */
static void set_server_name(struct probe *probe, CURL *transfer)
{
	struct https_probe *https = probe->state;
	char *url = xasprintf("https://%s", https->name);
	char *peer = xasprintf("::%s", endpoint_text(&probe->peer).s);
	CURLU *parsed = must(curl_url());

	https->connect_to = must(curl_slist_append(NULL, peer));
	if (!curl_easy_setopt(transfer, CURLOPT_CONNECT_TO, https->connect_to) &&
	    !strchr(https->name, '%') && !curl_url_set(parsed, CURLUPART_URL, url, 0))
		curl_easy_setopt(transfer, CURLOPT_URL, url);
	curl_url_cleanup(parsed);
	free(peer);
	free(url);
}

static void configure(struct probe *probe, CURL *transfer)
{
	const struct health_config *config = &probe->target->config;
	struct https_probe *https = probe->state;

	if (config->host)
		read_identity(https, config->host);
	else
		https->address = target_endpoint(probe->target).address;
	/* RFC 6066 allows no address as a server name. */
	if (!https->address.family)
		set_server_name(probe, transfer);

	/* OpenSSL checks the chain and the identity, by what on_tls_context() gives it. */
	curl_easy_setopt(transfer, CURLOPT_SSL_CTX_FUNCTION, on_tls_context);
	curl_easy_setopt(transfer, CURLOPT_SSL_CTX_DATA, probe);
	curl_easy_setopt(transfer, CURLOPT_SSL_VERIFYPEER, (long)config->verify);
	curl_easy_setopt(transfer, CURLOPT_SSL_VERIFYHOST, 0L);
	curl_easy_setopt(transfer, CURLOPT_CAINFO, NULL);
	curl_easy_setopt(transfer, CURLOPT_CAPATH, NULL);
	/* A resumed session would hide a certificate that has expired or been replaced. */
	curl_easy_setopt(transfer, CURLOPT_SSL_SESSIONID_CACHE, 0L);
	curl_easy_setopt(transfer, CURLOPT_SSL_ENABLE_ALPN, 0L);
	curl_easy_setopt(transfer, CURLOPT_ERRORBUFFER, https->error);
}

/* Why TLS failed, in OpenSSL's words; NULL if the transfer ended for another reason. */
static const char *tls_failure(const struct https_probe *https, CURLcode result)
{
	/* libcurl passes on OpenSSL's error only as text, which has its code after this. */
	static const char marker[] = "error:";
	const char *text = strstr(https->error, marker);
	unsigned long error = text ? strtoul(text + strlen(marker), NULL, 16) : 0;
	long verdict = X509_V_ERR_UNSPECIFIED;

	if (result == CURLE_PEER_FAILED_VERIFICATION) {
		curl_easy_getinfo(https->http.transfer, CURLINFO_SSL_VERIFYRESULT, &verdict);
		return verdict > X509_V_ERR_UNSPECIFIED ? X509_verify_cert_error_string(verdict)
							: https->error;
	}
	return result && ERR_GET_LIB(error) == ERR_LIB_SSL ? ERR_reason_error_string(error) : NULL;
}

static void on_ended(void *context, CURLcode result)
{
	struct probe *probe = context;
	const char *reason = tls_failure(probe->state, result);

	if (reason)
		probe_fail(probe, "TLS: %s", reason);
	else
		http_probe_ended(probe, result);
}

static void *open_shared(struct event_base *base)
{
	struct https_shared *shared = xcalloc(1, sizeof(*shared));

	shared->transfers = transfers_open(base, on_ended);
	return shared;
}

static void close_shared(void *context)
{
	struct https_shared *shared = context;

	trust_free(shared->trust);
	transfers_close(shared->transfers);
	free(shared);
}

static int prepare(void *context, const struct health_config *config, struct error *err)
{
	const char *library = curl_version_info(CURLVERSION_NOW)->ssl_version;
	struct https_shared *shared = context;
	X509_STORE *store;

	if (!library || strncmp(library, "OpenSSL/", strlen("OpenSSL/")) != 0)
		return failf(err,
			     "https checks need a libcurl that uses OpenSSL, and this one uses %s",
			     library ? library : "no TLS library");
	return config->verify ? trust_find(&shared->trust, config->ca_file, &store, err) : 0;
}

static void start(struct probe *probe)
{
	const struct https_shared *shared = probe->shared;

	http_probe_start(probe, shared->transfers, configure);
}

static void stop(struct probe *probe)
{
	struct https_probe *https = probe->state;

	http_probe_stop(probe);
	curl_slist_free_all(https->connect_to);
}

const struct probe_type https_probe_type = {
	.name = "https",
	.protocol = IPPROTO_TCP,
	.state_size = sizeof(struct https_probe),
	.open = open_shared,
	.close = close_shared,
	.prepare = prepare,
	.start = start,
	.stop = stop,
};
