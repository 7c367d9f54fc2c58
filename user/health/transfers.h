/* Runs libcurl's transfers on the event loop. */
#pragma once

#include <curl/curl.h>
#include <event2/event.h>

struct transfers;

/* `ended` is given the transfer's CURLOPT_PRIVATE. The transfer must still be freed. */
struct transfers *transfers_open(struct event_base *base,
				 void (*ended)(void *private, CURLcode result));
/* Every transfer must have been freed. */
void transfers_close(struct transfers *transfers);

/* Neither may be called from a callback that libcurl makes. */
void transfer_start(struct transfers *transfers, CURL *transfer);
void transfer_free(struct transfers *transfers, CURL *transfer);
