#include "cli/host/settings.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "util/base.h"
#include "util/utf8.h"

#define VALUE(n) (1u << (n))

/* From the kernel's Documentation/networking/ip-sysctl.rst. */
static const struct {
	const char *name;
	int good;
	uint32_t harmless;
} kinds[SETTING_KINDS] = {
	/* Answer only for addresses of the interface that was asked. */
	[ARP_IGNORE] = { "arp_ignore", 1, VALUE(1) | VALUE(2) | VALUE(8) },
	/* Never put the VIP in a request, from which the router would learn it. */
	[ARP_ANNOUNCE] = { "arp_announce", 2, VALUE(2) },
	/* Loose. It outranks a strict "all", so other interfaces stay as strict as they were. */
	[RP_FILTER] = { "rp_filter", 2, VALUE(0) | VALUE(2) },
};

struct setting setting_of(const char *scope, enum setting_kind kind)
{
	struct setting setting = { .kind = kind };

	snprintf(setting.scope, sizeof(setting.scope), "%s", scope);
	return setting;
}

struct address_text setting_name(const struct setting *setting)
{
	struct setting spelt = *setting;
	struct address_text name;

	for (char *dot = spelt.scope; (dot = strchr(dot, '.'));)
		*dot = '/';
	snprintf(name.s, sizeof(name.s), "net.ipv4.conf.%s.%s", spelt.scope,
		 kinds[spelt.kind].name);
	utf8_make_printable(name.s);
	return name;
}

static int open_setting(const struct setting *setting, int mode)
{
	char path[64];

	snprintf(path, sizeof(path), "/proc/sys/net/ipv4/conf/%s/%s", setting->scope,
		 kinds[setting->kind].name);
	return open(path, mode | O_CLOEXEC);
}

int setting_read(const struct setting *setting)
{
	int fd = open_setting(setting, O_RDONLY), result;
	char text[16] = "";

	if (fd < 0)
		return -errno;
	result = read(fd, text, sizeof(text) - 1) < 0 ? -errno : (int)strtol(text, NULL, 10);
	close(fd);
	return result;
}

int setting_write(const struct setting *setting, int value)
{
	int fd = open_setting(setting, O_WRONLY), result;

	if (fd < 0)
		return -errno;
	result = dprintf(fd, "%d\n", value) < 0 ? -errno : 0;
	close(fd);
	return result;
}

int good_value(enum setting_kind kind)
{
	return kinds[kind].good;
}

bool setting_is_bad(const struct setting *setting)
{
	struct setting all = setting_of("all", setting->kind);
	int own = setting_read(setting), general = setting_read(&all), value = MAX(own, general);

	return own >= 0 && (value >= 32 || !(kinds[setting->kind].harmless & VALUE(value)));
}

/* With no interface stated, an IPv4 VIP's packets may come in wherever IPv4 does. */
static bool receives_ipv4(const struct setup *setup, const struct machine *machine,
			  const struct interface *interface)
{
	for_each_rule(rule, setup) {
		if (rule->vip.family != AF_INET)
			continue;
		if (!strcmp(rule->interface, interface->name))
			return true;
		if (rule->kind == RULE_VIP && !setup_has(setup, &rule->vip, RULE_INTERFACE) &&
		    has_ipv4_address(machine, interface))
			return true;
	}
	return false;
}

bool setting_matters(const struct setup *setup, const struct machine *machine,
		     const struct interface *interface, enum setting_kind kind)
{
	if (!interface->ethernet || interface->flags & IFF_NOARP)
		return false;
	if (kind == RP_FILTER)
		return receives_ipv4(setup, machine, interface);
	return setup_has_family(setup, AF_INET);
}
