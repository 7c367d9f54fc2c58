/* http_on_close(), for a request that its handler holds without sending anything. */
#include <event2/event.h>
#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include <cmocka.h>

#include "api/http.h"
#include "util/base.h"

#define PATIENCE_MS 20000
#define GET "GET / HTTP/1.1\r\n\r\n"

static struct event_base *base;
static struct http_server *server;
static struct sockaddr_un address = { .sun_family = AF_UNIX };
static struct evhttp_request *held;
static unsigned int departures;
static bool replies_in_hook;

static void reply(void)
{
	http_reply_json(held, HTTP_OK, json_string("done"));
	held = NULL;
}

static void on_gone(void *context)
{
	(void)context;
	departures++;
	if (replies_in_hook)
		reply();
}

static void hold(struct evhttp_request *request, void *context)
{
	held = request;
	http_on_close(request, on_gone, context);
}

static void turn(void)
{
	event_base_loop(base, EVLOOP_NONBLOCK);
	usleep(1000);
}

static void settle(void)
{
	for (int i = 0; i < 20; i++)
		turn();
}

#define run_until(condition)                                              \
	for (uint64_t end = now_ms() + PATIENCE_MS; !(condition); turn()) \
	assert_true(now_ms() < end)

static int send_request(const char *text)
{
	int client = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0);

	departures = 0;
	assert_int_equal(connect(client, (struct sockaddr *)&address, sizeof(address)), 0);
	assert_int_equal(write(client, text, strlen(text)), strlen(text));
	return client;
}

static void leave_then_reply(const char *text, bool in_hook)
{
	int client = send_request(text);

	replies_in_hook = in_hook;
	run_until(held);
	close(client);
	run_until(departures);
	settle();
	if (!in_hook)
		reply();
	settle();
	assert_int_equal(departures, 1);
}

static void a_client_that_leaves_is_noticed_and_can_still_be_answered(void **state)
{
	(void)state;
	leave_then_reply(GET, false);
	leave_then_reply(GET, true);
	leave_then_reply("PUT / HTTP/1.1\r\nContent-Length: 2\r\n\r\n{}", false);
}

static void a_client_may_leave_before_its_request_is_read(void **state)
{
	(void)state;
	replies_in_hook = true;
	close(send_request(GET));
	run_until(departures);
	settle();
	assert_int_equal(departures, 1);
}

static void a_half_close_is_not_leaving(void **state)
{
	int client = send_request(GET);
	char text[512] = "";

	(void)state;
	replies_in_hook = false;
	shutdown(client, SHUT_WR);
	run_until(held);
	settle();
	reply();
	run_until(read(client, text, sizeof(text) - 1) > 0);
	assert_non_null(strstr(text, "\"done\""));
	close(client);
	settle();
	assert_int_equal(departures, 0);
}

static void the_hook_can_be_cancelled(void **state)
{
	int client = send_request(GET);

	(void)state;
	run_until(held);
	http_on_close(held, NULL, NULL);
	close(client);
	settle();
	reply();
	settle();
	assert_int_equal(departures, 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_client_that_leaves_is_noticed_and_can_still_be_answered),
		cmocka_unit_test(a_client_may_leave_before_its_request_is_read),
		cmocka_unit_test(a_half_close_is_not_leaving),
		cmocka_unit_test(the_hook_can_be_cancelled),
	};
	char directory[] = "/tmp/shunt-http-XXXXXX", lock[64];
	struct error err;
	int failed;

	signal(SIGPIPE, SIG_IGN);
	assert_non_null(mkdtemp(directory));
	snprintf(address.sun_path, sizeof(address.sun_path), "%s/api", directory);
	snprintf(lock, sizeof(lock), "%s/api.lock", directory);
	base = event_base_new();
	server = http_listen_unix(base, address.sun_path, &err);
	assert_non_null(server);
	http_start(server, hold, NULL);
	failed = cmocka_run_group_tests(tests, NULL, NULL);
	http_close(server);
	event_base_free(base);
	unlink(lock);
	rmdir(directory);
	return failed;
}
