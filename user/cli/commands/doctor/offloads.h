/* The offloads of a link in the current namespace that matter to XDP, as ethtool shows them. */
#pragma once

#include "net/link.h"

struct offloads {
	bool checksums, gro, lro, strips_vlans, inserts_vlans;
};

/* What cannot be read counts as off. */
struct offloads offloads_of(const struct link *link);
