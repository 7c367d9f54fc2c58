/* Redis Cluster's keyslots, assigned to the nodes in ranges. */
#include <string.h>

#include "hash/internal.h"

/* CRC-16/XMODEM, a byte at a time: the shifts by 12, 5 and 0 are the terms of its polynomial. */
static uint16_t crc16(const uint8_t *bytes, size_t size)
{
	uint16_t crc = 0;

	for (size_t i = 0; i < size; i++) {
		unsigned int quotient = crc >> 8 ^ bytes[i];

		quotient ^= quotient >> 4;
		crc = crc << 8 ^ quotient << 12 ^ quotient << 5 ^ quotient;
	}
	return crc;
}

/* A hash tag: if there is text between the first { and the next }, only that is hashed. */
uint32_t shunt_keyslot(const void *key, size_t size)
{
	const uint8_t *bytes = key;
	const uint8_t *open = size ? memchr(bytes, '{', size) : NULL;
	const uint8_t *close = open ? memchr(open, '}', bytes + size - open) : NULL;

	if (close && close > open + 1)
		return crc16(open + 1, close - open - 1) % SHUNT_KEYSLOTS;
	return crc16(bytes, size) % SHUNT_KEYSLOTS;
}

static int slots_validate(const struct shunt_node *nodes, size_t count,
			  const struct shunt_options *options, struct shunt_error *error)
{
	(void)nodes;
	(void)options;
	if (count > SHUNT_KEYSLOTS)
		return shunt__fail(error, "%u slots cannot serve %zu nodes; use another algorithm",
				   SHUNT_KEYSLOTS, count);
	return 0;
}

/* Each range ends at the slot nearest to its exact end, as in `redis-cli --cluster create`. */
static int slots_build(struct shunt_hash *hash)
{
	const struct members *members = &hash->members;
	uint64_t weight = 0;
	uint32_t slot = 0;

	hash->bytes = SHUNT_KEYSLOTS * sizeof(*hash->table);
	hash->table = malloc(hash->bytes);
	if (!hash->table)
		return -1;
	for (uint32_t i = 0; i < members->count; i++) {
		weight += members->at[i].weight;

		uint32_t end = (2 * weight * SHUNT_KEYSLOTS / members->total_weight + 1) / 2;

		while (slot < end)
			hash->table[slot++] = members->at[i].node;
	}
	return 0;
}

/* For each old node, the index of the new member of its name, or NO_NODE. Both lists are sorted. */
static uint32_t *match_names(const struct members *old, const struct members *new)
{
	uint32_t *successors = calloc(old->node_count, sizeof(*successors));
	uint32_t at = 0;

	for (uint32_t i = 0; successors && i < old->count; i++) {
		const char *name = old->at[i].name;

		while (at + 1 < new->count && strcmp(new->at[at].name, name) < 0)
			at++;
		successors[old->at[i].node] = strcmp(new->at[at].name, name) != 0 ? NO_NODE : at;
	}
	return successors;
}

/* A node keeps its lowest slots, up to its quota. The rest go, in runs, to nodes below theirs. */
static void reassign_slots(struct shunt_hash *hash, const uint32_t *old_table,
			   const uint32_t *successors, uint32_t *quotas)
{
	uint32_t receiver = 0;

	for (uint32_t slot = 0; slot < SHUNT_KEYSLOTS; slot++) {
		uint32_t successor = successors[old_table[slot]];

		hash->table[slot] = NO_NODE;
		if (successor != NO_NODE && quotas[successor]) {
			hash->table[slot] = hash->members.at[successor].node;
			quotas[successor]--;
		}
	}
	for (uint32_t slot = 0; slot < SHUNT_KEYSLOTS; slot++) {
		if (hash->table[slot] != NO_NODE)
			continue;
		while (!quotas[receiver])
			receiver++;
		hash->table[slot] = hash->members.at[receiver].node;
		quotas[receiver]--;
	}
}

int shunt__slots_rebalance(struct shunt_hash *hash, const struct shunt_hash *old)
{
	uint32_t *successors = match_names(&old->members, &hash->members);
	uint32_t *current_counts = calloc(hash->members.count, sizeof(*current_counts));
	uint32_t *quotas = NULL;
	int status = -1;

	if (!successors || !current_counts)
		goto out;
	for (uint32_t slot = 0; slot < SHUNT_KEYSLOTS; slot++)
		if (successors[old->table[slot]] != NO_NODE)
			current_counts[successors[old->table[slot]]]++;
	quotas = shunt__quotas(&hash->members, SHUNT_KEYSLOTS, current_counts);
	if (!quotas)
		goto out;
	reassign_slots(hash, old->table, successors, quotas);
	status = 0;
out:
	free(quotas);
	free(current_counts);
	free(successors);
	return status;
}

static uint64_t slots_digest(const void *key, size_t size)
{
	return shunt_keyslot(key, size);
}

static uint32_t slots_lookup(const struct shunt_hash *hash, uint64_t digest)
{
	return hash->table[digest % SHUNT_KEYSLOTS];
}

static uint64_t slots_slot_digest(const struct shunt_hash *hash, uint32_t slot)
{
	return (uint64_t)slot * SHUNT_KEYSLOTS / hash->options.size;
}

const struct algorithm shunt__slots = {
	.name = "slots",
	.validate = slots_validate,
	.build = slots_build,
	.digest = slots_digest,
	.lookup = slots_lookup,
	.slot_digest = slots_slot_digest,
};
