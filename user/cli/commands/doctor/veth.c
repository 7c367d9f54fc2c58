/* Native XDP on a veth works only if the other end is set up for it. */
#include <unistd.h>

#include "cli/commands/doctor/doctor.h"

#define NO_GRO "has neither GRO nor an XDP program, so the frames that XDP sends to it vanish"

struct veth_peer {
	struct netns netns;
	struct link link;
	struct offloads offloads;
};

/* Reads the peer, which must be in the current namespace. */
static bool look_at_peer(int ifindex, struct veth_peer *peer)
{
	struct inventory inventory = { 0 };
	const struct link *found = inventory_read(&inventory, INVENTORY_LINKS)
					   ? NULL
					   : inventory_link_by_index(&inventory, ifindex);

	if (found) {
		peer->link = *found;
		peer->offloads = offloads_of(found);
	}
	inventory_free(&inventory);
	return peer->link.ifindex;
}

static bool find_peer(struct doctor *doctor, const struct link *link, struct veth_peer *peer)
{
	peer->netns = doctor->netns;
	if (link->iflink_nsid < 0)
		return look_at_peer(link->iflink, peer);
	if (netns_of_nsid(link->iflink_nsid, &peer->netns))
		return false;

	bool found = !netns_enter(&peer->netns) && look_at_peer(link->iflink, peer);

	netns_enter(&doctor->netns);
	close(peer->netns.fd);
	return found;
}

/* The peer's namespace is out of reach, as in a container. Its XDP features may still show. */
static void report_hidden_peer(struct doctor *doctor, const struct link *link)
{
	int features = net_xdp_features(link->ifindex);

	if (features >= 0 && !(features & XDP_TAKES_REDIRECTS))
		problem(doctor, "veth_gro",
			"the veth peer of %s " NO_GRO
			"; it is out of reach from here, so run this in its namespace",
			link->name);
	else
		note(doctor, "veth_peer",
		     "the veth peer of %s is out of reach from here, so its offloads were not checked; to be sure, run this in its namespace",
		     link->name);
	cure(&doctor->findings,
	     "ethtool -K \"$(ip -o link | awk -F '[:@] *' '$1 == %d { print $2 }')\" gro on tx off",
	     link->iflink);
}

void inspect_veth(struct doctor *doctor, const struct link *link, struct veth_use use)
{
	struct veth_peer peer = { 0 };
	const char *name = peer.link.name;

	if (!find_peer(doctor, link, &peer)) {
		if (use.sends)
			report_hidden_peer(doctor, link);
		return;
	}
	if (!peer.link.enabled) {
		problem(doctor, "veth_peer", "%s, the veth peer of %s, is down", name, link->name);
		cure_in(doctor, &peer.netns, "ip link set dev %s up", shell_word(name).s);
	}
	if (use.sends && !peer.offloads.gro && !peer.link.xdp.native) {
		problem(doctor, "veth_gro", "%s, the veth peer of %s, " NO_GRO, name, link->name);
		cure_in(doctor, &peer.netns, "ethtool -K %s gro on", shell_word(name).s);
	}
	if (use.receives && peer.offloads.checksums) {
		problem(doctor, "veth_checksums",
			"%s, the veth peer of %s, has tx checksum offload on, so XDP forwards local senders' packets with unfinished checksums and backends drop them",
			name, link->name);
		cure_in(doctor, &peer.netns, "ethtool -K %s tx off", shell_word(name).s);
	}
	if (use.vlans && peer.offloads.inserts_vlans) {
		problem(doctor, "vlan_stripping",
			"%s, the veth peer of %s, passes VLAN tags beside the frame, where XDP does not see them, so frames can leave on the wrong VLAN",
			name, link->name);
		cure_in(doctor, &peer.netns, "ethtool -K %s txvlan off tx-vlan-stag-hw-insert off",
			shell_word(name).s);
	}
}
