/* The links that packets come in on, and those that they leave by. */
#include <libgen.h>
#include <limits.h>
#include <unistd.h>

#include "cli/commands/doctor/doctor.h"
#include "host/sysctl.h"

static bool is_kind(const struct link *link, const char *kind)
{
	return !strcmp(link->kind, kind);
}

static void cure_by_attaching(struct doctor *doctor)
{
	cure_with_shunt(doctor, "config | %s apply -", doctor->shunt);
}

static void report_generic(struct doctor *doctor, const char *name, const struct link *link)
{
	int features = link ? net_xdp_features(link->ifindex) : -1;

	if (features >= 0 && !(features & XDP_RUNS_NATIVELY)) {
		note(doctor, "attach_mode",
		     "%s runs in generic XDP, which is far slower, because its driver offers no native XDP; use a device whose driver does",
		     name);
		cure_at_daemon(doctor, "ethtool -i %s", shell_word(name).s);
		return;
	}
	note(doctor, "attach_mode",
	     "%s runs in generic XDP, which is far slower than native; attach again, and shuntd's log will say why if the driver refuses",
	     name);
	cure_with_shunt(doctor, "detach");
	cure_by_attaching(doctor);
}

static void inspect_mode(struct doctor *doctor, json_t *interface, const struct link *link)
{
	const char *name = text_of(interface, "name");

	if (text_is(interface, "mode", "missing")) {
		problem(doctor, "attach_mode",
			"interface %s is missing; bring it back, or name one of these in the config",
			name);
		cure_at_daemon(doctor, "%s", "ip -brief link");
		return;
	}
	if (text_is(interface, "mode", "detached")) {
		problem(doctor, "attach_mode",
			"the program is detached from %s, so nothing that arrives there is balanced",
			name);
		cure_by_attaching(doctor);
	} else if (text_is(interface, "mode", "generic")) {
		report_generic(doctor, name, link);
	}
	if (flag_of(interface, "up"))
		return;
	if (link && link->enabled) {
		problem(doctor, "link",
			"%s has no carrier; see to its cable, or to the other end of its link",
			name);
		cure_at_daemon(doctor, "ethtool %s", shell_word(name).s);
	} else {
		problem(doctor, "link", "%s is down", name);
		cure_at_daemon(doctor, "ip link set dev %s up", shell_word(name).s);
	}
}

static bool carries_vlans(const struct doctor *doctor, const struct link *link)
{
	for_each_link(upper, &doctor->inventory) {
		if (is_kind(upper, "vlan") && upper->iflink_nsid < 0 &&
		    (upper->iflink == link->ifindex || upper->iflink == link->master))
			return true;
	}
	return false;
}

static void inspect_offloads(struct doctor *doctor, const struct link *link)
{
	struct offloads offloads = offloads_of(link);

	if (offloads.lro) {
		problem(doctor, "lro",
			"%s merges packets in hardware (LRO), and they are then too big to forward",
			link->name);
		cure_at_daemon(doctor, "ethtool -K %s lro off", shell_word(link->name).s);
	}
	if (offloads.strips_vlans && carries_vlans(doctor, link)) {
		problem(doctor, "vlan_stripping",
			"%s strips VLAN tags in hardware before XDP sees them, so frames can leave on the wrong VLAN",
			link->name);
		cure_at_daemon(doctor, "ethtool -K %s rxvlan off", shell_word(link->name).s);
	}
}

static bool has_local_ipv4_backend(json_t *status)
{
	FOREACH(service, status, "services")
		FOREACH(backend, service, "backends")
			if (flag_of(json_object_get(backend, "next_hop"), "local") &&
			    address_of(service, "address").family == AF_INET)
				return true;
	return false;
}

/* XDP runs before rp_filter, which therefore affects only packets that go on to the kernel. */
static void inspect_rp_filter(struct doctor *doctor, const struct link *link)
{
	const struct address far_client = { AF_INET, { 203, 0, 113, 1 } };
	struct sysctl sysctl = sysctl_of(link->name, SYSCTL_RP_FILTER);

	if (!sysctl_is_bad(&sysctl))
		return;
	if (has_local_ipv4_backend(doctor->status) &&
	    net_path_to(&far_client).ifindex != link->ifindex)
		problem(doctor, "rp_filter",
			"rp_filter is strict on %s, and the default route is not there, so the kernel drops clients' packets for the backend on this host",
			link->name);
	else
		note(doctor, "rp_filter",
		     "rp_filter is strict on %s; forwarding is not affected, but ARP requests and answers to probes are dropped if their sender is routed elsewhere",
		     link->name);
	cure_at_daemon(doctor, "sysctl -w %s=%d", shell_word(sysctl_name(&sysctl).s).s,
		       sysctl_good_value(SYSCTL_RP_FILTER));
}

static bool is_egress(json_t *status, const struct link *link)
{
	FOREACH(service, status, "services")
		FOREACH(backend, service, "backends")
			if (text_is(json_object_get(backend, "next_hop"), "interface", link->name))
				return true;
	return false;
}

/* The name of an interface in native XDP that has to redirect to reach `egress`, or NULL. */
static const char *redirects_to(const struct doctor *doctor, const struct link *egress)
{
	FOREACH(interface, doctor->status, "interfaces") {
		const struct link *ingress =
			inventory_link(&doctor->inventory, text_of(interface, "name"));

		if (ingress && ingress->xdp.native && ingress != egress &&
		    ingress->master != egress->ifindex)
			return ingress->name;
	}
	return NULL;
}

/* shunt.bpf.o is beside this executable in a build tree, and in ../lib/shunt once installed. */
static struct shell_word object_path(void)
{
	char self[PATH_MAX / 2] = "", path[PATH_MAX];
	const char *directory =
		readlink("/proc/self/exe", self, sizeof(self) - 1) > 0 ? dirname(self) : "/usr/bin";

	snprintf(path, sizeof(path), "%s/shunt.bpf.o", directory);
	if (access(path, F_OK))
		snprintf(path, sizeof(path), "%s/../lib/shunt/shunt.bpf.o", directory);
	return shell_word(path);
}

static void inspect_egress(struct doctor *doctor, const struct link *link, const char *ingress)
{
	int features = net_xdp_features(link->ifindex);
	bool has_xdp = !*link->kind || is_kind(link, "bond") || is_kind(link, "tun");

	if (features >= 0 ? features & XDP_TAKES_REDIRECTS : has_xdp && link->xdp.native)
		return;
	if (!has_xdp || link->xdp.program_id ||
	    (features >= 0 && !(features & XDP_RUNS_NATIVELY))) {
		problem(doctor, "egress",
			"backends are reached through %s, which cannot take the frames that native XDP redirects from %s; route them through another device, or use generic XDP",
			link->name, ingress);
		cure_with_shunt(doctor, "detach");
		cure_at_daemon(doctor, "ip link set dev %s xdpgeneric obj %s sec xdp",
			       shell_word(ingress).s, object_path().s);
		cure_by_attaching(doctor);
		return;
	}
	finding(&doctor->findings, features < 0 ? FINDING_NOTE : FINDING_PROBLEM, "egress",
		"backends are reached through %s, and most drivers take the frames that XDP redirects from %s only while they run a program themselves; add it to 'interfaces' in the config",
		link->name, ingress);
	cure_with_shunt(doctor, "apply " CONFIG_PATH);
}

static bool is_ingress(json_t *status, const struct link *link)
{
	FOREACH(interface, status, "interfaces")
		if (text_is(interface, "name", link->name))
			return true;
	return false;
}

static void inspect_link(struct doctor *doctor, const struct link *link)
{
	const struct link *master = inventory_link_by_index(&doctor->inventory, link->master);
	/* A bond's frames come and go by its slaves, whose settings are the ones that count. */
	const struct link *named =
		master && is_kind(master, "bond") && !is_ingress(doctor->status, link) ? master
										       : link;
	const char *from = is_egress(doctor->status, named) ? redirects_to(doctor, named) : NULL;
	bool ingress = is_ingress(doctor->status, named), native = ingress && named->xdp.native;

	if (ingress && !is_kind(link, "bond") && !is_kind(link, "veth"))
		inspect_offloads(doctor, link);
	if (ingress && named == link)
		inspect_rp_filter(doctor, link);
	if (is_kind(link, "veth") && (from || ingress))
		inspect_veth(doctor, link,
			     (struct veth_use){ from || native, native,
						ingress && carries_vlans(doctor, link) });
	else if (from && named == link)
		inspect_egress(doctor, link, from);
}

void inspect_links(struct doctor *doctor)
{
	FOREACH(interface, doctor->status, "interfaces")
		inspect_mode(doctor, interface,
			     inventory_link(&doctor->inventory, text_of(interface, "name")));
	for_each_link(link, &doctor->inventory)
		inspect_link(doctor, link);
}
