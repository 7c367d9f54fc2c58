/* TLS for https probes: whom to trust, and which name to ask for. */
#pragma once

#include <event2/bufferevent.h>

#include "config/types.h"

struct tls;

struct tls *tls_open(void);
void tls_close(struct tls *tls);

/* Fails if the check's ca-file cannot be used. */
int tls_prepare(struct tls *tls, const struct health_config *config, struct error *err);
/* Not yet connected. The certificate must name the check's host or, without one, the address. */
struct bufferevent *tls_stream(struct tls *tls, struct event_base *base,
			       const struct health_config *config, const struct address *address);
/* Why a stream failed; NULL if it was not for TLS. */
const char *tls_failure(struct bufferevent *stream);
