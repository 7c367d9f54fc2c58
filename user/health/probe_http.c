/*
 * The http probe passes if a GET gets an accepted status and a whole response.
 *
 * It makes the connection itself and hands it to libcurl. So a failure to connect has its errno, a
 * backend that is silent costs no transfer, and libcurl has no way to reach any other host.
 */
#include "health/probe_http.h"

#include <string.h>

#include "health/probe_socket.h"
#include "health/probe_types.h"

/* A longer response is judged by this much of it. */
#define MAX_RESPONSE (64 << 10)
#define STATUS_CONTINUE 100

static void fail_as_invalid(struct probe *probe)
{
	probe_fail(probe, "the response is not valid HTTP");
}

static void judge_long_response(struct probe *probe)
{
	const struct http_probe *http = probe->state;

	if (http->headers_passed)
		probe_pass(probe);
	else
		probe_fail(probe, "the response's headers are over %d KB", MAX_RESPONSE >> 10);
}

/* Returns what libcurl's callbacks return: `size` to go on, or 0 to end the transfer. */
static size_t count_received(struct probe *probe, size_t size)
{
	struct http_probe *http = probe->state;

	http->received += size;
	if (http->received > MAX_RESPONSE)
		judge_long_response(probe);
	return probe->result == PROBE_RUNNING ? size : 0;
}

static void read_status(struct probe *probe, const char *line, size_t size)
{
	static const char version[] = "HTTP/1.";
	struct http_probe *http = probe->state;
	long status = 0;

	/* libcurl takes any other line that begins with "HTTP/" for status 200. */
	if (size >= strlen(version) && !memcmp(line, version, strlen(version)))
		curl_easy_getinfo(http->transfer, CURLINFO_RESPONSE_CODE, &status);
	http->status = status;
	if (!status)
		fail_as_invalid(probe);
}

static const char *header_value(CURL *transfer, const char *name)
{
	struct curl_header *header;

	return curl_easy_header(transfer, name, 0, CURLH_HEADER, -1, &header) ? NULL
									      : header->value;
}

/* A response that gives no length, and says that the connection stays open, can have no body. */
static bool ends_with_headers(const struct http_probe *http)
{
	const char *connection = header_value(http->transfer, "Connection");

	return connection && strcasecmp(connection, "close") != 0 &&
	       !header_value(http->transfer, "Content-Length") &&
	       !header_value(http->transfer, "Transfer-Encoding");
}

static void judge_status(struct probe *probe)
{
	const struct health_config *config = &probe->target->config;
	struct http_probe *http = probe->state;

	if (http->status == STATUS_CONTINUE)
		http->status = 0; /* the real response follows */
	else if (http->status < config->status_min || http->status > config->status_max)
		probe_fail(probe, "HTTP status %d", http->status);
	else if (http->status < 200 || ends_with_headers(http))
		probe_pass(probe);
	else
		http->headers_passed = true;
}

/* libcurl passes one whole line at a time, with no null after it. */
static size_t on_header(char *line, size_t one, size_t size, void *context)
{
	struct probe *probe = context;
	const struct http_probe *http = probe->state;

	(void)one;
	if (!count_received(probe, size))
		return 0;
	if (!http->status)
		read_status(probe, line, size);
	else if (line[0] == '\r' || line[0] == '\n')
		judge_status(probe);
	return probe->result == PROBE_RUNNING ? size : 0;
}

static size_t on_body(char *bytes, size_t one, size_t size, void *probe)
{
	(void)bytes, (void)one;
	return count_received(probe, size);
}

static bool is_cut_short(CURLcode result)
{
	return result == CURLE_OK || result == CURLE_GOT_NOTHING || result == CURLE_PARTIAL_FILE ||
	       result == CURLE_COULDNT_CONNECT || result == CURLE_SSL_CONNECT_ERROR ||
	       result == CURLE_SEND_ERROR;
}

void http_probe_ended(void *context, CURLcode result)
{
	struct probe *probe = context;
	const struct http_probe *http = probe->state;
	long error = 0;

	curl_easy_getinfo(http->transfer, CURLINFO_OS_ERRNO, &error);
	/* libcurl also reports success if the connection ends within the headers. */
	if (result == CURLE_OK && http->headers_passed)
		probe_pass(probe);
	/* CURLE_RECV_ERROR with no errno is a malformed chunk. */
	else if (is_cut_short(result) || (result == CURLE_RECV_ERROR && error))
		probe_fail(probe, "connection closed before a whole response");
	/* libcurl 7 reports in this way a line that is over its own limit of 100 KB. */
	else if (result == CURLE_OUT_OF_MEMORY)
		judge_long_response(probe);
	else
		fail_as_invalid(probe);
}

/* libcurl closes the socket from now on. */
static curl_socket_t hand_over_socket(void *context, curlsocktype purpose,
				      struct curl_sockaddr *address)
{
	struct http_probe *http = context;
	int fd;

	(void)purpose, (void)address;
	if (!http->socket)
		return CURL_SOCKET_BAD;
	fd = event_get_fd(http->socket);
	event_free(http->socket);
	http->socket = NULL;
	return fd;
}

static int say_connected(void *context, curl_socket_t fd, curlsocktype purpose)
{
	(void)context, (void)fd, (void)purpose;
	return CURL_SOCKOPT_ALREADY_CONNECTED;
}

static void set_connection(struct probe *probe, CURL *transfer)
{
	char *url = xasprintf("%s://%s", probe->type->name, endpoint_text(&probe->peer).s);

	curl_easy_setopt(transfer, CURLOPT_URL, url);
	free(url);
	curl_easy_setopt(transfer, CURLOPT_OPENSOCKETFUNCTION, hand_over_socket);
	curl_easy_setopt(transfer, CURLOPT_OPENSOCKETDATA, probe->state);
	curl_easy_setopt(transfer, CURLOPT_SOCKOPTFUNCTION, say_connected);
	curl_easy_setopt(transfer, CURLOPT_FRESH_CONNECT, 1L);
	curl_easy_setopt(transfer, CURLOPT_FORBID_REUSE, 1L);
	/* An empty proxy overrides http_proxy and the other variables. */
	curl_easy_setopt(transfer, CURLOPT_PROXY, "");
	curl_easy_setopt(transfer, CURLOPT_NETRC, (long)CURL_NETRC_IGNORED);
	/* The cache would hold every backend's address, and be searched after every transfer. */
	curl_easy_setopt(transfer, CURLOPT_DNS_CACHE_TIMEOUT, 0L);
	/* libcurl's own limit on a handshake must never come before the probe's deadline. */
	curl_easy_setopt(transfer, CURLOPT_CONNECTTIMEOUT_MS,
			 3L * probe->target->config.timeout_ms + 60000);
	curl_easy_setopt(transfer, CURLOPT_NOSIGNAL, 1L);
	curl_easy_setopt(transfer, CURLOPT_TCP_NODELAY, 0L);
}

static void set_request(struct probe *probe, CURL *transfer)
{
	const struct health_config *config = &probe->target->config;
	struct http_probe *http = probe->state;
	struct endpoint server = target_endpoint(probe->target);
	struct address_text authority = endpoint_text(&server);
	char *host;

	if (server.port == (config->type == HEALTH_HTTPS ? 443 : 80))
		*strrchr(authority.s, ':') = '\0';
	host = xasprintf("Host: %s", config->host ? config->host : authority.s);
	http->headers = must(curl_slist_append(NULL, host));
	free(host);
	must(curl_slist_append(http->headers, "Connection: close"));
	must(curl_slist_append(http->headers, "Accept:")); /* removes libcurl's own */
	curl_easy_setopt(transfer, CURLOPT_HTTPHEADER, http->headers);
	curl_easy_setopt(transfer, CURLOPT_USERAGENT, "shunt/" SHUNT_VERSION);
	curl_easy_setopt(transfer, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
	/* As part of the URL, the path would lose any "/../" and "#". */
	curl_easy_setopt(transfer, CURLOPT_REQUEST_TARGET, config->path ? config->path : "/");

	curl_easy_setopt(transfer, CURLOPT_HTTP_CONTENT_DECODING, 0L);
	curl_easy_setopt(transfer, CURLOPT_HEADERFUNCTION, on_header);
	curl_easy_setopt(transfer, CURLOPT_HEADERDATA, probe);
	curl_easy_setopt(transfer, CURLOPT_WRITEFUNCTION, on_body);
	curl_easy_setopt(transfer, CURLOPT_WRITEDATA, probe);
	curl_easy_setopt(transfer, CURLOPT_PRIVATE, probe);
}

static void on_connected(evutil_socket_t fd, short what, void *context)
{
	struct probe *probe = context;
	struct http_probe *http = probe->state;
	int error = probe_socket_connect_error(fd);

	(void)what;
	if (error) {
		probe_fail_errno(probe, error);
		return;
	}
	http->transfer = must(curl_easy_init());
	set_connection(probe, http->transfer);
	set_request(probe, http->transfer);
	if (http->configure)
		http->configure(probe, http->transfer);
	if (probe->result == PROBE_RUNNING)
		transfer_start(http->transfers, http->transfer);
}

void http_probe_start(struct probe *probe, struct transfers *transfers,
		      void (*configure)(struct probe *probe, CURL *transfer))
{
	struct http_probe *http = probe->state;

	http->transfers = transfers;
	http->configure = configure;
	http->socket = probe_socket_open(probe, EV_WRITE, on_connected);
}

void http_probe_stop(struct probe *probe)
{
	struct http_probe *http = probe->state;

	if (http->transfer)
		transfer_free(http->transfers, http->transfer);
	curl_slist_free_all(http->headers);
	probe_socket_close(http->socket);
}

static void *open_shared(struct event_base *base)
{
	return transfers_open(base, http_probe_ended);
}

static void close_shared(void *transfers)
{
	transfers_close(transfers);
}

static void start(struct probe *probe)
{
	http_probe_start(probe, probe->shared, NULL);
}

const struct probe_type http_probe_type = {
	.name = "http",
	.protocol = IPPROTO_TCP,
	.state_size = sizeof(struct http_probe),
	.open = open_shared,
	.close = close_shared,
	.start = start,
	.stop = http_probe_stop,
};
