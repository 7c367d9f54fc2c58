#include "host/rules_map.h"

#include <bpf/bpf.h>
#include <stdlib.h>
#include <string.h>

#include "util/base.h"

static void add_record(struct rule_records *records, struct rule_record record)
{
	records->items = xreallocarray(records->items, records->count + 1, sizeof(record));
	records->items[records->count++] = record;
}

static int compare_records(const void *a, const void *b)
{
	return memcmp(a, b, sizeof(struct rule_record));
}

static struct rule_records sorted_unique(struct rule_records records)
{
	size_t kept = 0;

	if (records.count)
		qsort(records.items, records.count, sizeof(*records.items), compare_records);
	for (size_t i = 0; i < records.count; i++)
		if (!kept || compare_records(&records.items[kept - 1], &records.items[i]))
			records.items[kept++] = records.items[i];
	records.count = kept;
	return records;
}

static struct backend_address to_kernel(const struct address *address)
{
	struct backend_address out = { 0 };

	if (address->family)
		out.version = address->family == AF_INET ? 4 : 6;
	memcpy(out.words, address->bytes, sizeof(out.words));
	return out;
}

static struct address from_kernel(const struct backend_address *address)
{
	return address_from(address->version == 4 ? AF_INET : AF_INET6, address->words);
}

static struct rule_record record_of(enum rule_kind kind, const struct address *vip,
				    const struct prefix *subject)
{
	return (struct rule_record){ .key = { .bits = RULE_FIXED_BITS + subject->length,
					      .kind = kind,
					      .vip = to_kernel(vip),
					      .subject = to_kernel(&subject->address) } };
}

static void add_gue_port(struct rule_records *records, const struct setup_rule *rule)
{
	struct rule_record record = record_of(RULE_GUE_PORT, &rule->vip, &rule->prefix);

	record.key.bits += 8 * sizeof(rule->port);
	record.key.subject.words[0] = htonl((uint32_t)rule->port << 16);
	add_record(records, record);
}

/* 0 unless exactly one Ethernet link leads to the prefix. */
static int only_link_to(const struct inventory *inventory, const struct prefix *prefix)
{
	int ifindex = 0, count = 0;

	for_each_link(link, inventory) {
		if (link->ethernet && inventory_routes_through(inventory, prefix, link->ifindex)) {
			ifindex = link->ifindex;
			count++;
		}
	}
	return count == 1 ? ifindex : 0;
}

/* The host's own addresses in the prefix get records too, so that it passes nothing to itself. */
static void add_hops(struct rule_records *records, const struct setup_rule *rule,
		     const struct setup *setup, const struct inventory *inventory)
{
	struct rule_record record = record_of(RULE_HOPS, &rule->vip, &rule->prefix);

	record.value.ifindex = only_link_to(inventory, &rule->prefix);
	add_record(records, record);
	for_each_link_address(own, inventory) {
		struct prefix self = prefix_of_host(&own->address);

		if (prefix_contains(&rule->prefix, &own->address) &&
		    !setup_has(setup, &own->address, SETUP_VIP))
			add_record(records, record_of(RULE_SELF, &rule->vip, &self));
	}
}

struct rule_records rules_map_wanted(const struct setup *setup, const struct inventory *inventory)
{
	struct rule_records records = { 0 };

	for_each_rule(rule, setup) {
		/* A VIP that names no balancers takes no tunnel packets. */
		if (!setup_has(setup, &rule->vip, SETUP_FROM))
			continue;
		if (rule->kind == SETUP_VIP)
			add_record(&records, record_of(RULE_VIP, &rule->vip, &rule->prefix));
		else if (rule->kind == SETUP_FROM)
			add_record(&records, record_of(RULE_FROM, &rule->vip, &rule->prefix));
		else if (rule->kind == SETUP_HOPS)
			add_hops(&records, rule, setup, inventory);
		else if (rule->kind == SETUP_GUE_PORT)
			add_gue_port(&records, rule);
	}
	return sorted_unique(records);
}

struct rule_records rules_map_read(int fd)
{
	struct rule_records records = { 0 };
	struct rule_record record;

	while (!bpf_map_get_next_key(fd, records.count ? &record.key : NULL, &record.key) &&
	       !bpf_map_lookup_elem(fd, &record.key, &record.value))
		add_record(&records, record);
	return sorted_unique(records);
}

bool rules_map_equal(const struct rule_records *a, const struct rule_records *b)
{
	return a->count == b->count &&
	       (!a->count || !memcmp(a->items, b->items, a->count * sizeof(*a->items)));
}

void rules_map_to_setup(const struct rule_records *records, const char *interface,
			struct setup *setup)
{
	for (size_t i = 0; i < records->count; i++) {
		const struct rule_key *key = &records->items[i].key;
		struct setup_rule rule = { .vip = from_kernel(&key->vip), .kind = SETUP_VIP };

		if (key->kind == RULE_VIP) {
			setup_add(setup, &rule);
			rule.kind = SETUP_INTERFACE;
			snprintf(rule.interface, sizeof(rule.interface), "%s", interface);
		} else if (key->kind == RULE_GUE_PORT) {
			rule.kind = SETUP_GUE_PORT;
			rule.port = ntohl(key->subject.words[0]) >> 16;
		} else if (key->kind == RULE_FROM || key->kind == RULE_HOPS) {
			rule.kind = key->kind == RULE_FROM ? SETUP_FROM : SETUP_HOPS;
			rule.prefix = (struct prefix){ from_kernel(&key->subject),
						       key->bits - RULE_FIXED_BITS };
		} else {
			continue;
		}
		setup_add(setup, &rule);
	}
}
