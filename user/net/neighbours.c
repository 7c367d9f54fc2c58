/*
 * The MACs of backends and gateways. The kernel does the asking (ARP, neighbour discovery), but it
 * never sees what XDP sends, so we have to prompt it.
 *
 * An entry can vanish for many harmless reasons: a flush, garbage collection, a new MAC on either
 * side. So a MAC is given up only when a search of the whole link has gone unanswered.
 *
 * An answer is proved by two facts: the entry was in PROBE or INCOMPLETE at some time, and a later
 * read finds it REACHABLE. The kernel reports that change, but an event does not say how old it is,
 * so it only prompts the read.
 */
#include <errno.h>
#include <linux/neighbour.h>
#include <string.h>

#include "net/internal.h"
#include "util/base.h"
#include "util/log.h"

#define NUD_FIXED (NUD_PERMANENT | NUD_NOARP)
#define NUD_ASKING (NUD_INCOMPLETE | NUD_PROBE)
#define NUD_VALID (NUD_FIXED | NUD_REACHABLE | NUD_STALE | NUD_DELAY | NUD_PROBE)

/* A neighbour's entry in the kernel's table. */
struct kernel_entry {
	struct address address;
	int ifindex;
	bool exists, has_mac;
	bool managed; /* someone else maintains it, and a write of ours would make it ordinary */
	uint16_t state;
	uint8_t flags, mac[6];
};

int neighbours_compare(const void *a, const void *b)
{
	const struct neighbour *x = a, *y = b;

	return address_compare(&x->address, &y->address) ?: x->ifindex - y->ifindex;
}

static void parse_entry(const struct nlmsghdr *message, void *context)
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
	entry->managed = (entry->state & NUD_FIXED) || attribute_u32(attributes[NDA_FLAGS_EXT]) ||
			 (entry->has_mac && (entry->flags & NTF_EXT_LEARNED));
}

static struct ndmsg *start_request(union request *request, uint16_t type, uint16_t flags,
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

	start_request(&request, RTM_GETNEIGH, 0, neighbour);
	netlink_ask(&net->requests, &request, parse_entry, &entry);
	return entry;
}

static void notify_watches(struct net *net, struct neighbour *neighbour)
{
	struct watch_path *path;

	LIST_FOREACH(path, &neighbour->paths, entry)
		watch_neighbour_changed(net, path->watch);
}

static void give_up(struct net *net, struct neighbour *neighbour, const char *problem)
{
	if (neighbour->problem == problem)
		return;
	neighbour->known = false;
	neighbour->problem = problem;
	notify_watches(net, neighbour);
}

static void take_entry(struct net *net, struct neighbour *neighbour,
		       const struct kernel_entry *entry)
{
	if (entry->state == NUD_FAILED && neighbour->state == NUD_INCOMPLETE)
		give_up(net, neighbour,
			neighbour->address.family == AF_INET ? "no answer to ARP"
							     : "no answer to neighbour discovery");
	if (entry->state == NUD_FAILED && (neighbour->state & NUD_VALID)) {
		neighbour->missed_at = now_ms();
		net_schedule_report(net);
	}
	neighbour->state = entry->state;
	neighbour->managed = entry->managed;
	if (!entry->has_mac ||
	    (neighbour->known && !memcmp(neighbour->mac, entry->mac, sizeof(entry->mac))))
		return;
	memcpy(neighbour->mac, entry->mac, sizeof(entry->mac));
	if (!neighbour->known)
		neighbour->missed_at = 0;
	neighbour->known = true;
	neighbour->problem = NULL;
	notify_watches(net, neighbour);
}

uint64_t neighbour_answered_at(const struct neighbour *neighbour)
{
	return neighbour->managed || neighbour->refused ? UINT64_MAX : neighbour->answered_at;
}

/* `entry` must have been read just now, and not come from an event. */
static void note_answer(struct neighbour *neighbour, const struct kernel_entry *entry)
{
	if (!neighbour->asked_at || !entry->has_mac || entry->state == NUD_PROBE)
		return;
	if (entry->state == NUD_REACHABLE)
		neighbour->answered_at = neighbour->asked_at;
	neighbour->asked_at = 0;
}

static void report_if_answered(struct net *net, struct neighbour *neighbour)
{
	if (!neighbour->wanted_since || neighbour_answered_at(neighbour) < neighbour->wanted_since)
		return;
	neighbour->wanted_since = 0;
	net_schedule_report(net);
}

/* Asks at the known MAC. Left alone, the kernel would trust a dead gateway for most of a minute. */
static int ask_by_unicast(struct net *net, const struct neighbour *neighbour)
{
	union request request;

	start_request(&request, RTM_NEWNEIGH, NLM_F_ACK, neighbour)->ndm_state = NUD_PROBE;
	return netlink_ask(&net->requests, &request, NULL, NULL);
}

static void warn_table_full(struct net *net, int family)
{
	if (!net->warned_table_full)
		log_warning(
			"the kernel's neighbour table is full; raise net.ipv%d.neigh.default.gc_thresh2 and gc_thresh3 well above the number of backends",
			family == AF_INET ? 4 : 6);
	net->warned_table_full = true;
}

/* Asks the whole link, by broadcast (ARP) or multicast (neighbour discovery). */
static int search(struct net *net, struct neighbour *neighbour, const struct kernel_entry *entry)
{
	uint16_t flags = NLM_F_ACK | (entry->exists ? 0 : NLM_F_CREATE | NLM_F_EXCL);
	union request request;
	int result;

	start_request(&request, RTM_NEWNEIGH, flags, neighbour)->ndm_flags =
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
	return result;
}

/* Reads before it writes, since a write would turn a permanent entry into an ordinary one. */
void neighbour_refresh(void *context, void *subject)
{
	struct neighbour *neighbour = subject;
	struct net *net = context;
	uint64_t now = now_ms();
	struct kernel_entry entry = get_entry(net, neighbour);
	int result = 0;

	take_entry(net, neighbour, &entry);
	note_answer(neighbour, &entry);
	if (!entry.managed && !(entry.state & NUD_ASKING)) {
		result = entry.has_mac ? ask_by_unicast(net, neighbour)
				       : search(net, neighbour, &entry);
		neighbour->refused = result == -EPERM || result == -ENOBUFS;
	}
	neighbour->asked_at = entry.managed || result ? 0 : now;
	report_if_answered(net, neighbour);
	queue_add(&net->queues[entry.has_mac ? QUEUE_REFRESH : QUEUE_RETRY], &neighbour->work);
}

/* A neighbour in any queue but QUEUE_REFRESH is asked within a moment anyway. */
void neighbour_ask(struct net *net, struct neighbour *neighbour, uint64_t since)
{
	since = MAX(1, MIN(since, now_ms()));
	if (neighbour_answered_at(neighbour) >= since)
		return;
	neighbour->wanted_since = MAX(neighbour->wanted_since, since);
	if (!neighbour->asked_at && neighbour->work.queue == &net->queues[QUEUE_REFRESH])
		queue_add(&net->queues[QUEUE_ASK], &neighbour->work);
}

void neighbours_update(struct net *net, const struct nlmsghdr *message)
{
	struct kernel_entry entry = { 0 };
	struct neighbour *neighbour;

	parse_entry(message, &entry);
	neighbour = set_find(&net->neighbours, &(struct neighbour){ .address = entry.address,
								    .ifindex = entry.ifindex });
	if (!neighbour)
		return;
	/* `ip neigh flush` marks an entry as failed too. Unlike a real failure, it has a sender. */
	if (message->nlmsg_pid && entry.state == NUD_FAILED)
		entry.state = NUD_NONE;
	take_entry(net, neighbour, &entry);
	/* A state that a user has set is no answer, and stops the kernel's asking. */
	if (message->nlmsg_pid) {
		neighbour->asked_at = 0;
	} else if (neighbour->asked_at && entry.has_mac) {
		struct kernel_entry current = get_entry(net, neighbour);

		note_answer(neighbour, &current);
	}
	report_if_answered(net, neighbour);
	/* A removed entry is made again only after a pause, or `ip neigh flush` would never end. */
	if (entry.has_mac && neighbour->wanted_since && !neighbour->asked_at)
		queue_add(&net->queues[QUEUE_ASK], &neighbour->work);
	else if (entry.has_mac)
		queue_add(&net->queues[QUEUE_REFRESH], &neighbour->work);
	else if (neighbour->known)
		queue_add(&net->queues[entry.state == NUD_FAILED ? QUEUE_ASK : QUEUE_RETRY],
			  &neighbour->work);
}

static void ask_soon(void *item, void *context)
{
	struct neighbour *neighbour = item;
	struct net *net = context;

	queue_add(&net->queues[QUEUE_ASK], &neighbour->work);
}

void neighbours_refresh_all(struct net *net)
{
	set_each(&net->neighbours, ask_soon, net);
}

void neighbour_join(struct net *net, struct watch_path *path, const struct address *address)
{
	struct neighbour key = { .address = *address, .ifindex = path->via.ifindex };
	struct neighbour *neighbour = set_find(&net->neighbours, &key);

	if (!neighbour) {
		struct kernel_entry entry = get_entry(net, &key);
		bool fresh = entry.state & (NUD_FIXED | NUD_REACHABLE);

		neighbour = set_add(&net->neighbours, &key, sizeof(key));
		neighbour->work.subject = neighbour;
		take_entry(net, neighbour, &entry);
		queue_add(&net->queues[fresh ? QUEUE_REFRESH : QUEUE_ASK], &neighbour->work);
	}
	path->neighbour = neighbour;
	LIST_INSERT_HEAD(&neighbour->paths, path, entry);
}

void neighbour_leave(struct net *net, struct watch_path *path)
{
	struct neighbour *neighbour = path->neighbour;

	if (!neighbour)
		return;
	LIST_REMOVE(path, entry);
	if (!LIST_EMPTY(&neighbour->paths))
		return;
	work_cancel(&neighbour->work);
	set_delete(&net->neighbours, neighbour);
}
