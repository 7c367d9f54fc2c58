#include "cli/api.h"

#include <curl/curl.h>
#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include "cli/fields.h"
#include "config/keys.h"
#include "util/base.h"
#include "util/must.h"

/* In seconds. A change waits for those before it, and may build thousands of tables. */
#define READ_SILENCE_LIMIT 30
#define CHANGE_SILENCE_LIMIT 300
#define RECONNECT_US 20000
#define STATUS_TOO_LARGE 413

struct transfer {
	struct request *request;
	CURL *curl;
	int fd;
	char *received; /* ends with a NUL; a stream keeps only its unfinished line here */
	size_t size, room;
	curl_off_t uploaded;
	uint64_t progress_ms; /* when a byte last went either way */
	bool stopped;	      /* by the reader or a signal, which is no failure */
};

static volatile sig_atomic_t interrupted;

static void extend_target(struct request *request, const char *lead, const char *text)
{
	char *encoded = must(curl_easy_escape(NULL, text, 0)), *old = request->target;

	request->target = xasprintf("%s%s%s", old ?: request->path, lead, encoded);
	curl_free(encoded);
	free(old);
}

void request_segment(struct request *request, const char *name)
{
	extend_target(request, "/", name);
}

void request_query(struct request *request, const char *key, const char *value)
{
	if (!value)
		return;
	extend_target(request, strchr(request->target ?: "", '?') ? "&" : "?", key);
	extend_target(request, "=", value);
}

void request_number(struct request *request, const char *key, long value)
{
	char text[24];

	snprintf(text, sizeof(text), "%ld", value);
	request_query(request, key, value ? text : NULL);
}

void request_json(struct request *request, json_t *body)
{
	request->body = json_dumps(body, JSON_COMPACT);
	request->body_size = request->body ? strlen(request->body) : 0;
	json_decref(body);
}

static int explain_no_connection(const char *path, int code, struct error *err)
{
	switch (code) {
	case ENOENT:
		return failf(
			err,
			"shuntd is not running: there is no socket %s; start it, or name its socket with --socket or SHUNT_SOCKET",
			path);
	case ECONNREFUSED:
		return failf(err, "shuntd is not running: nothing listens on %s; start it again",
			     path);
	case EACCES:
	case EPERM:
		return failf(
			err,
			"permission denied for %s, which only shuntd's own user may open; use sudo",
			path);
	case ENAMETOOLONG:
		return failf(err, "the path %.200s is too long for a socket; give a shorter one",
			     path);
	default:
		return failf(err, "cannot reach shuntd at %s: %s", path, strerror(code));
	}
}

static bool accepted(const struct request *request)
{
	return request->status / 100 == 2;
}

static void deliver_lines(struct transfer *transfer)
{
	struct request *request = transfer->request;
	const char *last = memrchr(transfer->received, '\n', transfer->size);

	if (!last)
		return;

	size_t size = last + 1 - transfer->received;

	transfer->received[size - 1] = '\0';
	transfer->stopped = !request->reader(transfer->received, request->context);
	transfer->size -= size;
	memmove(transfer->received, transfer->received + size, transfer->size + 1);
}

/* For this and on_header(), a return value other than `size` ends the transfer. */
static size_t on_body(char *data, size_t one, size_t size, void *context)
{
	struct transfer *transfer = context;

	(void)one;
	if (transfer->size + size >= transfer->room) {
		transfer->room = 2 * (transfer->size + size);
		transfer->received = xreallocarray(transfer->received, transfer->room, 1);
	}
	memcpy(transfer->received + transfer->size, data, size);
	transfer->size += size;
	transfer->received[transfer->size] = '\0';
	if (transfer->request->reader && accepted(transfer->request))
		deliver_lines(transfer);
	transfer->progress_ms = now_ms();
	return transfer->stopped ? 0 : size;
}

static size_t on_header(char *line, size_t one, size_t size, void *context)
{
	struct transfer *transfer = context;
	struct request *request = transfer->request;
	long status = 0;

	(void)one;
	curl_easy_getinfo(transfer->curl, CURLINFO_RESPONSE_CODE, &status);
	/* An empty line ends the headers, also those of a "100 Continue". */
	if (status >= 200 && size && (*line == '\r' || *line == '\n')) {
		request->status = status;
		if (request->reader && accepted(request))
			transfer->stopped = !request->reader(NULL, request->context);
	}
	transfer->progress_ms = now_ms();
	return transfer->stopped ? 0 : size;
}

static bool should_give_up(struct transfer *transfer)
{
	struct request *request = transfer->request;
	uint64_t now = now_ms();

	transfer->stopped |= interrupted;
	request->timed_out |= now - transfer->progress_ms >= request->silence_limit * 1000ULL ||
			      (request->deadline_ms && now >= request->deadline_ms);
	return transfer->stopped || request->timed_out;
}

/* libcurl calls this whenever it wakes, and at least once a second. */
static int on_progress(void *context, curl_off_t download_size, curl_off_t downloaded,
		       curl_off_t upload_size, curl_off_t uploaded)
{
	struct transfer *transfer = context;

	(void)download_size, (void)downloaded, (void)upload_size;
	if (uploaded > transfer->uploaded)
		transfer->progress_ms = now_ms();
	transfer->uploaded = uploaded;
	return should_give_up(transfer);
}

static int on_socket(void *context, curl_socket_t fd, curlsocktype purpose)
{
	(void)purpose;
	((struct transfer *)context)->fd = fd;
	return CURL_SOCKOPT_OK;
}

static int on_connected(void *context, char *peer_ip, char *own_ip, int peer_port, int own_port)
{
	struct transfer *transfer = context;
	struct ucred peer = { 0 };
	socklen_t peer_size = sizeof(peer);

	(void)peer_ip, (void)own_ip, (void)peer_port, (void)own_port;
	getsockopt(transfer->fd, SOL_SOCKET, SO_PEERCRED, &peer, &peer_size);
	transfer->request->daemon = peer.pid;
	return CURL_PREREQFUNC_OK;
}

static void use_socket(struct transfer *transfer, const char *path)
{
	CURL *curl = transfer->curl;

	curl_easy_setopt(curl, CURLOPT_UNIX_SOCKET_PATH, path);
	curl_easy_setopt(curl, CURLOPT_PROXY, ""); /* ignores http_proxy and all_proxy */
	curl_easy_setopt(curl, CURLOPT_SOCKOPTFUNCTION, on_socket);
	curl_easy_setopt(curl, CURLOPT_SOCKOPTDATA, transfer);
	curl_easy_setopt(curl, CURLOPT_PREREQFUNCTION, on_connected);
	curl_easy_setopt(curl, CURLOPT_PREREQDATA, transfer);
	/* Otherwise it ignores SIGPIPE meanwhile, and a closed stdout would not end a stream. */
	curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
}

/*
 * Tries again while the daemon's backlog is full, which libcurl reports as a failure to connect
 * with no errno. Nothing has been sent in that case.
 */
static CURLcode perform(struct transfer *transfer)
{
	struct request *request = transfer->request;

	transfer->progress_ms = now_ms();
	for (;; usleep(RECONNECT_US)) {
		long code = 0;

		request->os_error = 0;

		CURLcode result = curl_easy_perform(transfer->curl);

		if (result == CURLE_COULDNT_CONNECT) {
			curl_easy_getinfo(transfer->curl, CURLINFO_OS_ERRNO, &code);
			request->os_error = code ?: EAGAIN;
		}
		if (request->os_error != EAGAIN || should_give_up(transfer))
			return result;
	}
}

static void on_signal(int number)
{
	(void)number;
	interrupted = true;
}

static CURLcode perform_until_signal(struct transfer *transfer)
{
	sighandler_t on_sigint = signal(SIGINT, on_signal), on_sigterm = signal(SIGTERM, on_signal);
	CURLcode result = perform(transfer);

	signal(SIGINT, on_sigint);
	signal(SIGTERM, on_sigterm);
	return result;
}

/* Returns whether the whole answer came, or as much of a stream as was wanted. */
static bool exchange(struct transfer *transfer, const char *socket_path)
{
	static const char *const methods[] = { [API_GET] = "GET",
					       [API_POST] = "POST",
					       [API_PUT] = "PUT",
					       [API_PATCH] = "PATCH",
					       [API_DELETE] = "DELETE" };
	const struct request *request = transfer->request;
	char *url = xasprintf("http://shunt%s", request->target ?: request->path);
	/* Removes libcurl's default, which would call the body a form. */
	struct curl_slist *headers = must(curl_slist_append(NULL, "Content-Type:"));
	CURL *curl = transfer->curl = must(curl_easy_init());

	use_socket(transfer, socket_path);
	curl_easy_setopt(curl, CURLOPT_URL, url);
	curl_easy_setopt(curl, CURLOPT_PATH_AS_IS, 1L); /* a service may be named ".." */
	curl_easy_setopt(curl, CURLOPT_CUSTOMREQUEST, methods[request->method]);
	curl_easy_setopt(curl, CURLOPT_HTTPHEADER, headers);
	if (request->method != API_GET) {
		curl_easy_setopt(curl, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t)request->body_size);
		curl_easy_setopt(curl, CURLOPT_POSTFIELDS, request->body ?: "");
	}
	curl_easy_setopt(curl, CURLOPT_HEADERFUNCTION, on_header);
	curl_easy_setopt(curl, CURLOPT_HEADERDATA, transfer);
	curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, on_body);
	curl_easy_setopt(curl, CURLOPT_WRITEDATA, transfer);
	curl_easy_setopt(curl, CURLOPT_XFERINFOFUNCTION, on_progress);
	curl_easy_setopt(curl, CURLOPT_XFERINFODATA, transfer);
	curl_easy_setopt(curl, CURLOPT_NOPROGRESS, 0L);

	CURLcode result =
		request->stops_on_signal ? perform_until_signal(transfer) : perform(transfer);

	curl_easy_cleanup(curl);
	curl_slist_free_all(headers);
	free(url);
	return transfer->stopped || (request->status && result == CURLE_OK);
}

static json_t *parse_answer(const char *text, size_t size)
{
	return json_loadb(text, size, JSON_ALLOW_NUL, NULL);
}

static int check_answer(const struct cli *cli, const struct transfer *transfer, bool complete,
			struct error *err)
{
	const struct request *request = transfer->request;
	const char *advice = request->method == API_GET
				     ? ""
				     : ", and 'shunt config' for whether the change was made";

	if (request->os_error)
		return explain_no_connection(cli->socket, request->os_error, err);
	if (request->timed_out)
		return failf(err, "shuntd at %s gave no answer in %d s; see its log%s", cli->socket,
			     request->silence_limit, advice);
	if (request->status == STATUS_TOO_LARGE)
		return failf(err, "the request is larger than shuntd accepts");
	if (!complete)
		return failf(err, "the connection to shuntd at %s broke off; see its log%s",
			     cli->socket, advice);
	if (accepted(request) || transfer->stopped)
		return 0;

	json_t *refusal = parse_answer(transfer->received, transfer->size);

	if (*text_of(refusal, "error"))
		failf(err, "%s", text_of(refusal, "error"));
	else
		failf(err, "%s answered with HTTP status %d; is it shuntd's socket?", cli->socket,
		      request->status);
	json_decref(refusal);
	return -1;
}

char *api_call(const struct cli *cli, struct request *request, struct error *err)
{
	struct transfer transfer = { .request = request, .received = xstrdup("") };

	if (!request->silence_limit)
		request->silence_limit =
			request->method == API_GET ? READ_SILENCE_LIMIT : CHANGE_SILENCE_LIMIT;
	if (strlen(cli->socket) >= sizeof(((struct sockaddr_un *)0)->sun_path))
		request->os_error = ENAMETOOLONG;
	if (check_answer(cli, &transfer, !request->os_error && exchange(&transfer, cli->socket),
			 err)) {
		free(transfer.received);
		transfer.received = NULL;
	}
	free(request->target);
	free(request->body);
	request->target = request->body = NULL;
	request->answer_size = transfer.size;
	return transfer.received;
}

int api_stream(const struct cli *cli, struct request *request, struct error *err)
{
	char *rest = api_call(cli, request, err);
	int result = rest ? 0 : -1;

	free(rest);
	return result;
}

json_t *api_call_json(const struct cli *cli, struct request *request, struct error *err)
{
	char *body = api_call(cli, request, err);

	if (!body)
		return NULL;

	json_t *answer = parse_answer(body, request->answer_size);

	free(body);
	if (!answer)
		failf(err, "%s did not answer with JSON; is it shuntd's socket?", cli->socket);
	return answer;
}

json_t *api_status(const struct cli *cli, const char *service, struct error *err)
{
	struct request request = { .method = API_GET, .path = "/v1/status" };

	request_query(&request, "service", service);
	return api_call_json(cli, &request, err);
}

json_t *api_backend_status(const struct cli *cli, const char *service, const char *backend,
			   uint64_t deadline_ms, struct error *err)
{
	struct request request = { API_GET, "/v1/status", .deadline_ms = deadline_ms };
	json_t *addressed = NULL, *named = NULL;
	struct address address;
	bool is_address = !address_parse_unmapped(backend, &address, err);

	request_query(&request, "service", service);

	json_t *status = api_call_json(cli, &request, err);

	if (!status)
		return NULL;
	FOREACH(listed, status, "services") {
		FOREACH(member, listed, "backends") {
			if (is_address && text_is(member, "address", address_text(&address).s))
				addressed = member;
			if (text_is(member, "name", backend))
				named = member;
		}
	}

	json_t *found = json_incref(addressed ?: named) ?: json_object();

	json_decref(status);
	return found;
}
