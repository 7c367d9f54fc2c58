/* Which of this host's addresses a `via: vip` probe comes from. */
#pragma once

#include "util/address.h"

/* 1 if the address is this host's own, 0 if not, and -1 with errno if that cannot be told. */
int is_local_address(const struct address *address);

/* An address of the VIP's family that the backend can answer to. Returns 0, or -1 with errno. */
int local_address_for_probe(const struct address *vip, const struct address *backend,
			    struct address *out);
