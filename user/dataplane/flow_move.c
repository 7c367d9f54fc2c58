/* Moves the flow table's entries to one of another size. */
#include <bpf/bpf.h>
#include <errno.h>

#include "dataplane/buckets.h"
#include "dataplane/flows.h"

struct flow_move {
	struct array from, to; /* the data plane owns the one in force, and the move the other */
	uint32_t from_bits, to_bits;
	bool begun, switched;
};

static uint32_t bits_for(uint32_t capacity)
{
	uint32_t bits = 0;

	while ((uint64_t)BUCKET_WAYS << bits < capacity)
		bits++;
	return bits;
}

bool flows_have_capacity(const struct dataplane *dataplane, uint32_t capacity)
{
	return flows_capacity(dataplane) == (uint32_t)BUCKET_WAYS << bits_for(capacity);
}

struct flow_move *flow_move_new(uint32_t capacity, struct error *err)
{
	struct flow_move *move = xcalloc(1, sizeof(*move));

	move->to_bits = bits_for(capacity);
	if (!array_create("shunt_flows", sizeof(struct bucket), 1U << move->to_bits, false,
			  &move->to, err))
		return move;
	free(move);
	return NULL;
}

int flow_move_begin(struct dataplane *dataplane, struct flow_move *move, struct error *err)
{
	move->from = dataplane->flow_table.array;
	move->from_bits = dataplane->shared->flow_bits;
	move->begun = true;
	__atomic_store_n(&dataplane->shared->flows_frozen, true, __ATOMIC_SEQ_CST);
	/* This update also waits for the packets that have not seen the freeze. */
	if (bpf_map_update_elem(dataplane->flows, &move->to_bits, &move->to.fd, BPF_ANY))
		return fail_bpf(err, "install the flow table", errno);
	return 0;
}

static bool copy_entries(const struct flow_move *move, __u64 kept_bits)
{
	const __u64 *entries = move->from.memory;

	for (uint32_t i = 0; entries && i < move->from.count * BUCKET_WAYS; i++) {
		__u64 entry = __atomic_load_n(&entries[i], __ATOMIC_RELAXED);

		if (entry && !buckets_add(&move->to, move->from_bits, i / BUCKET_WAYS,
					  entry & kept_bits, NULL))
			return false;
	}
	return true;
}

int flow_move_copy(struct flow_move *move, struct error *err)
{
	if (copy_entries(move, ~0ULL))
		return 0;
	return failf(
		err,
		"the flow entries overfill a bucket at a flow-capacity of %u; choose a larger one, or try again when `shunt status` shows fewer",
		BUCKET_WAYS << move->to_bits);
}

void flow_move_switch(struct dataplane *dataplane, struct flow_move *move)
{
	__atomic_store_n(&dataplane->shared->flow_bits, move->to_bits, __ATOMIC_SEQ_CST);
	dataplane->flow_table.array = move->to;
	flow_table_age_afresh(dataplane);
	move->switched = true;
	if (move->from.memory)
		wait_for_packets(dataplane);
}

void flow_move_merge(struct flow_move *move)
{
	copy_entries(move, ~ENTRY_COUNTED);
}

void flow_move_end(struct dataplane *dataplane, struct flow_move *move)
{
	if (!move)
		return;

	struct array *spare = move->switched ? &move->from : &move->to;

	if (move->begun)
		__atomic_store_n(&dataplane->shared->flows_frozen, false, __ATOMIC_SEQ_CST);
	if (move->begun && spare->memory)
		bpf_map_delete_elem(dataplane->flows,
				    move->switched ? &move->from_bits : &move->to_bits);
	array_close(spare);
	free(move);
}
