/* Whether neighbours can see an address of this host. They must not see a VIP. */
#pragma once

#include "net/inventory.h"

/* A link that has the address and answers ARP or neighbour discovery for it, or NULL. */
const struct link *exposing_link(const struct inventory *inventory, const struct address *address);
/* A link that has the address and does not answer for it, such as loopback, or NULL. */
const struct link *hiding_link(const struct inventory *inventory, const struct address *address);
