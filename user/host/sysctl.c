#include "host/sysctl.h"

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
	uint32_t harmless; /* a bit for each value that may stay */
} kinds[SYSCTL_KINDS] = {
	/* Answer only for addresses of the link on which the request came. */
	[SYSCTL_ARP_IGNORE] = { "arp_ignore", 1, VALUE(1) | VALUE(2) | VALUE(8) },
	/* Never put the VIP in a request, from which the router would learn it. */
	[SYSCTL_ARP_ANNOUNCE] = { "arp_announce", 2, VALUE(2) },
	/* Loose mode. It overrides a strict "all", so other links can stay strict. */
	[SYSCTL_RP_FILTER] = { "rp_filter", 2, VALUE(0) | VALUE(2) },
};

struct sysctl sysctl_of(const char *scope, enum sysctl_kind kind)
{
	struct sysctl sysctl = { .kind = kind };

	snprintf(sysctl.scope, sizeof(sysctl.scope), "%s", scope);
	return sysctl;
}

struct address_text sysctl_name(const struct sysctl *sysctl)
{
	struct sysctl spelt = *sysctl;
	struct address_text name;

	for (char *dot = spelt.scope; (dot = strchr(dot, '.'));)
		*dot = '/';
	snprintf(name.s, sizeof(name.s), "net.ipv4.conf.%s.%s", spelt.scope,
		 kinds[spelt.kind].name);
	utf8_make_printable(name.s);
	return name;
}

static int open_sysctl(const struct sysctl *sysctl, int mode)
{
	char path[64];

	snprintf(path, sizeof(path), "/proc/sys/net/ipv4/conf/%s/%s", sysctl->scope,
		 kinds[sysctl->kind].name);
	return open(path, mode | O_CLOEXEC);
}

int sysctl_read(const struct sysctl *sysctl)
{
	int fd = open_sysctl(sysctl, O_RDONLY), result;
	char text[16] = "";

	if (fd < 0)
		return -errno;
	result = read(fd, text, sizeof(text) - 1) < 0 ? -errno : (int)strtol(text, NULL, 10);
	close(fd);
	return result;
}

int sysctl_write(const struct sysctl *sysctl, int value)
{
	int fd = open_sysctl(sysctl, O_WRONLY), result;

	if (fd < 0)
		return -errno;
	result = dprintf(fd, "%d\n", value) < 0 ? -errno : 0;
	close(fd);
	return result;
}

int sysctl_good_value(enum sysctl_kind kind)
{
	return kinds[kind].good;
}

bool sysctl_is_bad(const struct sysctl *sysctl)
{
	struct sysctl all = sysctl_of("all", sysctl->kind);
	int own = sysctl_read(sysctl), general = sysctl_read(&all), value = MAX(own, general);

	return own >= 0 && (value >= 32 || !(kinds[sysctl->kind].harmless & VALUE(value)));
}

static bool has_ipv4_address(const struct inventory *inventory, const struct link *link)
{
	for_each_link_address(own, inventory)
		if (own->ifindex == link->ifindex && own->address.family == AF_INET)
			return true;
	return false;
}

/* With no interface stated, an IPv4 VIP's packets may come in on any link with an IPv4 address. */
static bool receives_ipv4(const struct setup *setup, const struct inventory *inventory,
			  const struct link *link)
{
	for_each_rule(rule, setup) {
		if (rule->vip.family != AF_INET)
			continue;
		if (!strcmp(rule->interface, link->name))
			return true;
		if (rule->kind == SETUP_VIP && !setup_has(setup, &rule->vip, SETUP_INTERFACE) &&
		    has_ipv4_address(inventory, link))
			return true;
	}
	return false;
}

bool sysctl_matters(const struct setup *setup, const struct inventory *inventory,
		    const struct link *link, enum sysctl_kind kind)
{
	if (!link->ethernet || link->no_arp)
		return false;
	if (kind == SYSCTL_RP_FILTER)
		return receives_ipv4(setup, inventory, link);
	return setup_has_family(setup, AF_INET);
}
