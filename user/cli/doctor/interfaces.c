/* The devices that packets come in on, and those that they leave by. */
#include <libgen.h>
#include <limits.h>
#include <unistd.h>

#include "cli/doctor/doctor.h"
#include "cli/host/settings.h"

static bool is_kind(const struct device *device, const char *kind)
{
	return !strcmp(device->kind, kind);
}

static void cure_by_attaching(struct doctor *doctor)
{
	cure_with_shunt(doctor, "config | %s apply -", doctor->shunt);
}

static void report_generic(struct doctor *doctor, const char *name, const struct device *device)
{
	int features = device ? xdp_features_of(device) : -1;

	if (features >= 0 && !(features & XDP_RUNS_NATIVELY)) {
		note(doctor, "attach_mode",
		     "%s runs in generic XDP, which is far slower, because its driver offers no native XDP; use a device whose driver does",
		     name);
		cure_here(doctor, "ethtool -i %s", shell_word(name).s);
		return;
	}
	note(doctor, "attach_mode",
	     "%s runs in generic XDP, which is far slower than native; attach again, and shuntd's log will say why if the driver refuses",
	     name);
	cure_with_shunt(doctor, "detach");
	cure_by_attaching(doctor);
}

static void check_mode(struct doctor *doctor, json_t *interface, const struct device *device)
{
	const char *name = text_of(interface, "name");

	if (text_is(interface, "mode", "missing")) {
		problem(doctor, "attach_mode",
			"interface %s is missing; bring it back, or name one of these in the config",
			name);
		cure_here(doctor, "%s", "ip -brief link");
		return;
	}
	if (text_is(interface, "mode", "detached")) {
		problem(doctor, "attach_mode",
			"the program is detached from %s, so nothing that arrives there is balanced",
			name);
		cure_by_attaching(doctor);
	} else if (text_is(interface, "mode", "generic")) {
		report_generic(doctor, name, device);
	}
	if (flag_of(interface, "up"))
		return;
	if (device && device->enabled) {
		problem(doctor, "link",
			"%s has no carrier; see to its cable, or to the other end of its link",
			name);
		cure_here(doctor, "ethtool %s", shell_word(name).s);
	} else {
		problem(doctor, "link", "%s is down", name);
		cure_here(doctor, "ip link set dev %s up", shell_word(name).s);
	}
}

static bool carries_vlans(const struct doctor *doctor, const struct device *device)
{
	for (size_t i = 0; i < doctor->devices.count; i++) {
		const struct device *upper = &doctor->devices.all[i];

		if (is_kind(upper, "vlan") && upper->link_nsid < 0 &&
		    (upper->link == device->index || upper->link == device->master))
			return true;
	}
	return false;
}

static void check_offloads(struct doctor *doctor, const struct device *device)
{
	struct offloads offloads = offloads_of(device);

	if (offloads.lro) {
		problem(doctor, "lro",
			"%s merges packets in hardware (LRO), and they are then too big to forward",
			device->name);
		cure_here(doctor, "ethtool -K %s lro off", shell_word(device->name).s);
	}
	if (offloads.strips_vlans && carries_vlans(doctor, device)) {
		problem(doctor, "vlan_stripping",
			"%s strips VLAN tags in hardware before XDP sees them, so frames can leave on the wrong VLAN",
			device->name);
		cure_here(doctor, "ethtool -K %s rxvlan off", shell_word(device->name).s);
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

/* XDP runs before the filter, so it bears only on what is passed on to the kernel. */
static void check_rp_filter(struct doctor *doctor, const struct device *device)
{
	const struct address far_client = { AF_INET, { 203, 0, 113, 1 } };
	struct setting setting = setting_of(device->name, RP_FILTER);

	if (!setting_is_bad(&setting))
		return;
	if (has_local_ipv4_backend(doctor->status) &&
	    way_to(&doctor->netlink, &far_client).ifindex != device->index)
		problem(doctor, "rp_filter",
			"rp_filter is strict on %s, and the default route is not there, so the kernel drops clients' packets for the backend on this host",
			device->name);
	else
		note(doctor, "rp_filter",
		     "rp_filter is strict on %s; forwarding is not affected, but ARP requests and answers to probes are dropped if their sender is routed elsewhere",
		     device->name);
	cure_here(doctor, "sysctl -w %s=%d", shell_word(setting_name(&setting).s).s,
		  good_value(RP_FILTER));
}

static bool is_egress(json_t *status, const struct device *device)
{
	FOREACH(service, status, "services")
		FOREACH(backend, service, "backends")
			if (text_is(json_object_get(backend, "next_hop"), "interface",
				    device->name))
				return true;
	return false;
}

/* A device with native XDP whose packets are redirected to get to `egress`, or NULL. */
static const char *redirects_to(const struct doctor *doctor, const struct device *egress)
{
	FOREACH(interface, doctor->status, "interfaces") {
		const struct device *ingress =
			device_named(&doctor->devices, text_of(interface, "name"));

		if (ingress && ingress->native && ingress != egress &&
		    ingress->master != egress->index)
			return ingress->name;
	}
	return NULL;
}

/* It is beside this program in a build tree, and in ../lib/shunt once installed. */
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

static void check_egress(struct doctor *doctor, const struct device *device, const char *ingress)
{
	int features = xdp_features_of(device);
	bool has_xdp = !*device->kind || is_kind(device, "bond") || is_kind(device, "tun");

	if (features >= 0 ? features & XDP_TAKES_REDIRECTS : has_xdp && device->native)
		return;
	if (!has_xdp || device->prog_id || (features >= 0 && !(features & XDP_RUNS_NATIVELY))) {
		problem(doctor, "egress",
			"backends are reached through %s, which cannot take the frames that native XDP redirects from %s; route them through another device, or use generic XDP",
			device->name, ingress);
		cure_with_shunt(doctor, "detach");
		cure_here(doctor, "ip link set dev %s xdpgeneric obj %s sec xdp",
			  shell_word(ingress).s, object_path().s);
		cure_by_attaching(doctor);
		return;
	}
	finding(&doctor->findings, features < 0 ? FINDING_NOTE : FINDING_PROBLEM, "egress",
		"backends are reached through %s, and most drivers take the frames that XDP redirects from %s only while they run a program themselves; add it to 'interfaces' in the config",
		device->name, ingress);
	cure_with_shunt(doctor, "apply " CONFIG_PATH);
}

static bool is_ingress(json_t *status, const struct device *device)
{
	FOREACH(interface, status, "interfaces")
		if (text_is(interface, "name", device->name))
			return true;
	return false;
}

static void check_device(struct doctor *doctor, const struct device *device)
{
	const struct device *master = device_at(&doctor->devices, device->master);
	/* A bond's frames come and go by its slaves, whose settings are the ones that count. */
	const struct device *named =
		master && is_kind(master, "bond") && !is_ingress(doctor->status, device) ? master
											 : device;
	const char *from = is_egress(doctor->status, named) ? redirects_to(doctor, named) : NULL;
	bool ingress = is_ingress(doctor->status, named), native = ingress && named->native;

	if (ingress && !is_kind(device, "bond") && !is_kind(device, "veth"))
		check_offloads(doctor, device);
	if (ingress && named == device)
		check_rp_filter(doctor, device);
	if (is_kind(device, "veth") && (from || ingress))
		check_veth(doctor, device,
			   (struct veth_use){ from || native, native,
					      ingress && carries_vlans(doctor, device) });
	else if (from && named == device)
		check_egress(doctor, device, from);
}

void check_interfaces(struct doctor *doctor)
{
	FOREACH(interface, doctor->status, "interfaces")
		check_mode(doctor, interface,
			   device_named(&doctor->devices, text_of(interface, "name")));
	for (size_t i = 0; i < doctor->devices.count; i++)
		check_device(doctor, &doctor->devices.all[i]);
}
