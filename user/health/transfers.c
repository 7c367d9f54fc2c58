/*
 * Only curl_multi_socket_action() drives libcurl here. It visits the transfers that have work to
 * do, where curl_multi_perform() would visit them all.
 */
#include "health/transfers.h"

#include "health/probe.h"
#include "util/timer.h"

/*
 * To close a connection, libcurl 7.88 searches its whole table of open ones. Transfers are dealt
 * out over this many tables, so that thousands that hang do not slow the others.
 */
#define CONNECTION_TABLES 32

struct transfers {
	struct event_base *base;
	CURLM *multi;
	CURLSH *tables[CONNECTION_TABLES];
	size_t started;
	struct event *timer;
	void (*ended)(void *private, CURLcode result);
};

static void on_event(evutil_socket_t fd, short what, void *context)
{
	struct transfers *transfers = context;
	int ready =
		(what & EV_READ ? CURL_CSELECT_IN : 0) | (what & EV_WRITE ? CURL_CSELECT_OUT : 0);
	CURLMsg *message;
	int count;

	curl_multi_socket_action(transfers->multi, what & EV_TIMEOUT ? CURL_SOCKET_TIMEOUT : fd,
				 ready, &count);
	while ((message = curl_multi_info_read(transfers->multi, &count))) {
		char *private;

		if (message->msg != CURLMSG_DONE)
			continue;
		curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &private);
		transfers->ended(private, message->data.result);
	}
}

/* libcurl keeps `watcher` for us with the socket. It is NULL at first. */
static int watch_socket(CURL *transfer, curl_socket_t fd, int wanted, void *context, void *watcher)
{
	struct transfers *transfers = context;
	short events =
		(wanted & CURL_POLL_IN ? EV_READ : 0) | (wanted & CURL_POLL_OUT ? EV_WRITE : 0);

	(void)transfer;
	if (watcher)
		event_free(watcher);
	if (wanted == CURL_POLL_REMOVE)
		return 0;
	watcher = must(event_new(transfers->base, fd, events | EV_PERSIST, on_event, transfers));
	event_add(watcher, NULL);
	curl_multi_assign(transfers->multi, fd, watcher);
	return 0;
}

static int set_timer(CURLM *multi, long ms, void *context)
{
	struct transfers *transfers = context;

	(void)multi;
	if (ms < 0)
		evtimer_del(transfers->timer);
	else
		timer_set(transfers->timer, ms);
	return 0;
}

void transfer_start(struct transfers *transfers, CURL *transfer)
{
	curl_easy_setopt(transfer, CURLOPT_SHARE,
			 transfers->tables[transfers->started++ % CONNECTION_TABLES]);
	curl_multi_add_handle(transfers->multi, transfer);
	/*
	 * Starting it now, and not by the timer that libcurl has just set, saves a turn of the
	 * loop.
	 */
	on_event(-1, EV_TIMEOUT, transfers);
}

void transfer_free(struct transfers *transfers, CURL *transfer)
{
	curl_multi_remove_handle(transfers->multi, transfer);
	curl_easy_cleanup(transfer);
}

struct transfers *transfers_open(struct event_base *base,
				 void (*ended)(void *private, CURLcode result))
{
	struct transfers *transfers = xcalloc(1, sizeof(*transfers));

	curl_global_init(CURL_GLOBAL_DEFAULT);
	transfers->base = base;
	transfers->ended = ended;
	transfers->timer = must(evtimer_new(base, on_event, transfers));
	transfers->multi = must(curl_multi_init());
	curl_multi_setopt(transfers->multi, CURLMOPT_SOCKETFUNCTION, watch_socket);
	curl_multi_setopt(transfers->multi, CURLMOPT_SOCKETDATA, transfers);
	curl_multi_setopt(transfers->multi, CURLMOPT_TIMERFUNCTION, set_timer);
	curl_multi_setopt(transfers->multi, CURLMOPT_TIMERDATA, transfers);
	for (size_t i = 0; i < CONNECTION_TABLES; i++) {
		transfers->tables[i] = must(curl_share_init());
		curl_share_setopt(transfers->tables[i], CURLSHOPT_SHARE, CURL_LOCK_DATA_CONNECT);
	}
	return transfers;
}

void transfers_close(struct transfers *transfers)
{
	curl_multi_cleanup(transfers->multi);
	for (size_t i = 0; i < CONNECTION_TABLES; i++)
		curl_share_cleanup(transfers->tables[i]);
	event_free(transfers->timer);
	free(transfers);
	curl_global_cleanup();
}
