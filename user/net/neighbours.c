/*
 * The MACs of backends and gateways. The kernel does the asking (ARP, neighbour discovery), but it
 * never sees what XDP sends, so we have to prompt it.
 *
 * An entry can vanish for many harmless reasons: a flush, garbage collection, a new MAC on either
 * side. So a MAC is given up only when a search of the whole link has gone unanswered.
 */
#include <errno.h>
#include <linux/neighbour.h>
#include <string.h>

#include "net/internal.h"
#include "util/log.h"

#define NUD_FIXED (NUD_PERMANENT | NUD_NOARP)
#define NUD_VALID (NUD_FIXED | NUD_REACHABLE | NUD_STALE | NUD_DELAY | NUD_PROBE)

/* The kernel's side of a neighbour. */
struct kernel_entry {
	struct address address;
	int ifindex;
	bool exists, has_mac;
	bool foreign; /* someone else keeps it, and any write of ours would undo that */
	uint16_t state;
	uint8_t flags, mac[6];
};

int neighbours_compare(const void *a, const void *b)
{
	const struct neighbour *x = a, *y = b;

	return address_compare(&x->address, &y->address) ?: x->ifindex - y->ifindex;
}

static void read_entry(const struct nlmsghdr *message, void *context)
{
	const struct nlattr *attributes[NDA_MAX + 1];
	const struct ndmsg *info = attributes_of(message, sizeof(*info), attributes, NDA_MAX);
	struct kernel_entry *entry = context;

	/* Forwarding databases and proxy entries use the same messages. */
	if (info->ndm_family == AF_BRIDGE || (info->ndm_flags & NTF_PROXY))
		return;
	entry->address = attribute_address(attributes[NDA_DST]);
	entry->ifindex = info->ndm_ifindex;
	if (message->nlmsg_type == RTM_DELNEIGH)
		return;
	entry->exists = true;
	entry->state = info->ndm_state;
	entry->flags = info->ndm_flags;
	entry->has_mac =
		(entry->state & NUD_VALID) && attribute_mac(attributes[NDA_LLADDR], entry->mac);
	entry->foreign = (entry->state & NUD_FIXED) || attribute_u32(attributes[NDA_FLAGS_EXT]) ||
			 (entry->has_mac && (entry->flags & NTF_EXT_LEARNED));
}

static struct ndmsg *start(union request *request, uint16_t type, uint16_t flags,
			   const struct neighbour *neighbour)
{
	struct ndmsg *info = request_start(request, type, flags, sizeof(*info));

	info->ndm_family = neighbour->address.family;
	info->ndm_ifindex = neighbour->ifindex;
	request_put_address(request, NDA_DST, &neighbour->address);
	return info;
}

static struct kernel_entry get_entry(struct net *net, const struct neighbour *neighbour)
{
	struct kernel_entry entry = { 0 };
	union request request;

	start(&request, RTM_GETNEIGH, 0, neighbour);
	netlink_ask(&net->requests, &request, read_entry, &entry);
	return entry;
}

static void tell_paths(struct net *net, struct neighbour *neighbour)
{
	struct path *path;

	LIST_FOREACH(path, &neighbour->paths, entry)
		watch_neighbour_changed(net, path->watch);
}

static void give_up(struct net *net, struct neighbour *neighbour, const char *problem)
{
	if (neighbour->problem == problem)
		return;
	neighbour->known = false;
	neighbour->problem = problem;
	tell_paths(net, neighbour);
}

static void learn(struct net *net, struct neighbour *neighbour, const struct kernel_entry *entry)
{
	if (entry->state == NUD_FAILED && neighbour->state == NUD_INCOMPLETE)
		give_up(net, neighbour,
			neighbour->address.family == AF_INET ? "no answer to ARP"
							     : "no answer to neighbour discovery");
	neighbour->state = entry->state;
	if (!entry->has_mac ||
	    (neighbour->known && !memcmp(neighbour->mac, entry->mac, sizeof(entry->mac))))
		return;
	memcpy(neighbour->mac, entry->mac, sizeof(entry->mac));
	neighbour->known = true;
	neighbour->problem = NULL;
	tell_paths(net, neighbour);
}

/* One unicast question. Left alone, the kernel would trust a dead gateway for most of a minute. */
static void probe(struct net *net, const struct neighbour *neighbour)
{
	union request request;

	start(&request, RTM_NEWNEIGH, NLM_F_ACK, neighbour)->ndm_state = NUD_PROBE;
	netlink_ask(&net->requests, &request, NULL, NULL);
}

static void warn_table_full(struct net *net, int family)
{
	if (!net->warned_table_full)
		log_warning(
			"the kernel's neighbour table is full; raise net.ipv%d.neigh.default.gc_thresh2 and gc_thresh3 well above the number of backends",
			family == AF_INET ? 4 : 6);
	net->warned_table_full = true;
}

static void search(struct net *net, struct neighbour *neighbour, const struct kernel_entry *entry)
{
	uint16_t flags = NLM_F_ACK | (entry->exists ? 0 : NLM_F_CREATE | NLM_F_EXCL);
	union request request;
	int result;

	start(&request, RTM_NEWNEIGH, flags, neighbour)->ndm_flags =
		NTF_USE | (entry->flags & NTF_EXT_LEARNED);
	result = netlink_ask(&net->requests, &request, NULL, NULL);
	if (!result) {
		neighbour->state = NUD_INCOMPLETE;
	} else if (result == -ENOBUFS) {
		warn_table_full(net, neighbour->address.family);
		if (!neighbour->known)
			give_up(net, neighbour, "the neighbour table is full (raise gc_thresh3)");
	} else if (result == -EPERM && !neighbour->known) {
		give_up(net, neighbour, "resolving a neighbour needs CAP_NET_ADMIN");
	}
}

/* Reads before it writes, since a write would turn a permanent entry into an ordinary one. */
void neighbour_tend(void *context, void *subject)
{
	struct neighbour *neighbour = subject;
	struct net *net = context;
	struct kernel_entry entry = get_entry(net, neighbour);

	learn(net, neighbour, &entry);
	if (!entry.foreign && !(entry.state & (NUD_INCOMPLETE | NUD_PROBE))) {
		if (entry.has_mac)
			probe(net, neighbour);
		else
			search(net, neighbour, &entry);
	}
	queue_add(&net->queues[entry.has_mac ? QUEUE_REFRESH : QUEUE_RETRY], &neighbour->job);
}

void neighbours_update(struct net *net, const struct nlmsghdr *message)
{
	struct kernel_entry entry = { 0 };
	struct neighbour *neighbour;

	read_entry(message, &entry);
	neighbour = set_find(&net->neighbours, &(struct neighbour){ .address = entry.address,
								    .ifindex = entry.ifindex });
	if (!neighbour)
		return;
	/* `ip neigh flush` marks an entry as failed, but such an event has a sender. */
	if (message->nlmsg_pid && entry.state == NUD_FAILED)
		entry.state = NUD_NONE;
	learn(net, neighbour, &entry);
	/* A removed entry comes back after a pause: a flush goes on until it finds none. */
	if (entry.has_mac)
		queue_add(&net->queues[QUEUE_REFRESH], &neighbour->job);
	else if (neighbour->known)
		queue_add(&net->queues[entry.state == NUD_FAILED ? QUEUE_ASK : QUEUE_RETRY],
			  &neighbour->job);
}

static void ask_soon(void *record, void *context)
{
	struct neighbour *neighbour = record;
	struct net *net = context;

	queue_add(&net->queues[QUEUE_ASK], &neighbour->job);
}

void neighbours_recheck(struct net *net)
{
	set_each(&net->neighbours, ask_soon, net);
}

void neighbour_join(struct net *net, struct path *path, const struct address *address)
{
	struct neighbour key = { .address = *address, .ifindex = path->ifindex };
	struct neighbour *neighbour = set_find(&net->neighbours, &key);

	if (!neighbour) {
		struct kernel_entry entry = get_entry(net, &key);
		bool fresh = entry.state & (NUD_FIXED | NUD_REACHABLE);

		neighbour = set_add(&net->neighbours, &key, sizeof(key));
		neighbour->job.subject = neighbour;
		learn(net, neighbour, &entry);
		queue_add(&net->queues[fresh ? QUEUE_REFRESH : QUEUE_ASK], &neighbour->job);
	}
	path->neighbour = neighbour;
	LIST_INSERT_HEAD(&neighbour->paths, path, entry);
}

void neighbour_leave(struct net *net, struct path *path)
{
	struct neighbour *neighbour = path->neighbour;

	if (!neighbour)
		return;
	LIST_REMOVE(path, entry);
	if (!LIST_EMPTY(&neighbour->paths))
		return;
	job_cancel(&neighbour->job);
	set_delete(&net->neighbours, neighbour);
}
