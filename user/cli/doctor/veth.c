/* Native XDP on a veth works only if the other end is set up for it. */
#include <stdlib.h>
#include <unistd.h>

#include "cli/doctor/doctor.h"

#define NO_GRO "has neither GRO nor an XDP program, so the frames that XDP sends to it vanish"

struct peer {
	struct place place;
	struct device device;
	struct offloads offloads;
};

static bool look_at_peer(int index, struct peer *peer)
{
	struct devices devices;
	const struct device *found = devices_read(&devices) ? NULL : device_at(&devices, index);

	if (found) {
		peer->device = *found;
		peer->offloads = offloads_of(found);
	}
	free(devices.all);
	return peer->device.index;
}

static bool find_peer(struct doctor *doctor, const struct device *device, struct peer *peer)
{
	peer->place = doctor->here;
	if (device->link_nsid < 0)
		return look_at_peer(device->link, peer);
	if (place_of_nsid(&doctor->netlink, device->link_nsid, &peer->place))
		return false;

	bool found = !place_enter(&peer->place) && look_at_peer(device->link, peer);

	place_enter(&doctor->here);
	close(peer->place.fd);
	return found;
}

/* As in a container. The kernel may still tell whether the peer takes frames. */
static void report_hidden_peer(struct doctor *doctor, const struct device *device)
{
	int features = xdp_features_of(device);

	if (features >= 0 && !(features & XDP_TAKES_REDIRECTS))
		problem(doctor, "veth_gro",
			"the veth peer of %s " NO_GRO
			"; it is out of reach from here, so run this in its namespace",
			device->name);
	else
		note(doctor, "veth_peer",
		     "the veth peer of %s is out of reach from here, so its offloads were not checked; to be sure, run this in its namespace",
		     device->name);
	cure(&doctor->findings,
	     "ethtool -K \"$(ip -o link | awk -F '[:@] *' '$1 == %d { print $2 }')\" gro on tx off",
	     device->link);
}

void check_veth(struct doctor *doctor, const struct device *device, struct veth_use use)
{
	struct peer peer = { 0 };
	const char *name = peer.device.name;

	if (!find_peer(doctor, device, &peer)) {
		if (use.sends)
			report_hidden_peer(doctor, device);
		return;
	}
	if (!peer.device.enabled) {
		problem(doctor, "veth_peer", "%s, the veth peer of %s, is down", name,
			device->name);
		cure_at(doctor, &peer.place, "ip link set dev %s up", shell_word(name).s);
	}
	if (use.sends && !peer.offloads.gro && !peer.device.native) {
		problem(doctor, "veth_gro", "%s, the veth peer of %s, " NO_GRO, name, device->name);
		cure_at(doctor, &peer.place, "ethtool -K %s gro on", shell_word(name).s);
	}
	if (use.receives && peer.offloads.checksums) {
		problem(doctor, "veth_checksums",
			"%s, the veth peer of %s, has tx checksum offload on, so XDP forwards local senders' packets with unfinished checksums and backends drop them",
			name, device->name);
		cure_at(doctor, &peer.place, "ethtool -K %s tx off", shell_word(name).s);
	}
	if (use.vlans && peer.offloads.inserts_vlans) {
		problem(doctor, "vlan_stripping",
			"%s, the veth peer of %s, passes VLAN tags beside the frame, where XDP does not see them, so frames can leave on the wrong VLAN",
			name, device->name);
		cure_at(doctor, &peer.place, "ethtool -K %s txvlan off tx-vlan-stag-hw-insert off",
			shell_word(name).s);
	}
}
