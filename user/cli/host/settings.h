/* The kernel settings that a backend needs. All are IPv4's: IPv6 needs none. */
#pragma once

#include "cli/host/machine.h"

enum setting_kind {
	ARP_IGNORE,
	ARP_ANNOUNCE,
	RP_FILTER,
	SETTING_KINDS
};

struct setting {
	char scope[IF_NAMESIZE]; /* an interface, or "all" */
	enum setting_kind kind;
};

struct setting setting_of(const char *scope, enum setting_kind kind);
/* As sysctl spells it. */
struct address_text setting_name(const struct setting *setting);
/* Both give a negative errno on failure. */
int setting_read(const struct setting *setting);
int setting_write(const struct setting *setting, int value);

/* The value that cures a bad one. */
int good_value(enum setting_kind kind);
/* Whether the value in force, which is the larger of its own and that of "all", is a bad one. */
bool setting_is_bad(const struct setting *setting);
/* Whether the setting of this interface bears on the setup. */
bool setting_matters(const struct setup *setup, const struct machine *machine,
		     const struct interface *interface, enum setting_kind kind);
