/* The sysctls that a backend needs. All are IPv4's: IPv6 needs none. */
#pragma once

#include "host/setup.h"
#include "net/inventory.h"

enum sysctl_kind {
	SYSCTL_ARP_IGNORE,
	SYSCTL_ARP_ANNOUNCE,
	SYSCTL_RP_FILTER,
	SYSCTL_KINDS
};

/* net.ipv4.conf.SCOPE.KIND */
struct sysctl {
	char scope[IF_NAMESIZE]; /* a link's name, or "all" */
	enum sysctl_kind kind;
};

struct sysctl sysctl_of(const char *scope, enum sysctl_kind kind);
/* As the sysctl command spells it. */
struct address_text sysctl_name(const struct sysctl *sysctl);
/* Both return a negative errno on failure. */
int sysctl_read(const struct sysctl *sysctl);
int sysctl_write(const struct sysctl *sysctl, int value);

/* The value to set in place of a bad one. */
int sysctl_good_value(enum sysctl_kind kind);
/* Whether the value in force, the larger of its own and that of "all", harms a backend. */
bool sysctl_is_bad(const struct sysctl *sysctl);
/* Whether this link's sysctl affects any of the setup's VIPs. */
bool sysctl_matters(const struct setup *setup, const struct inventory *inventory,
		    const struct link *link, enum sysctl_kind kind);
