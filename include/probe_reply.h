/* What the filter for replies to `via: vip` probes shares with the daemon. */
#pragma once

#include <linux/types.h>

/* As in a reply's IP header: the VIP, and then this host's address. Zeros follow for IPv4. */
struct reply_addresses {
	__u8 bytes[32];
};
