/*
 * Maglev (Eisenbud et al., NSDI 2016), with Envoy's hashes and weighting: the members take turns,
 * and each takes the first free slot of its own permutation.
 *
 * A plain loop mispredicts a branch on most turns, and spends half of its slot tests on the last
 * few slots. So a turn tests several slots with no branch between them, more as the table fills.
 * For the last slots it computes each free slot's rank in the permutation, and takes the lowest.
 * AVX2, with gathers or in batches, gains a tenth at most over this on Zen 3.
 */
#include "hash/permutation.h"
#include "hash/turns.h"

#define MAX_SCAN_WIDTH 8
#define INDEX_MASK UINT64_C(0xffff)

struct filler {
	struct permutation permutation;
	uint32_t ahead[MAX_SCAN_WIDTH]; /* 1, 2, ... times the skip */
	uint64_t rank_factor;		/* see make_rank_factor(); 0 until it is needed */
};

struct table_fill {
	struct filler *fillers;
	uint32_t *slots, *taken;
	uint32_t *free_slots; /* listed when free_count reaches rank_threshold */
	uint32_t size, free_count, rank_threshold;
};

/* Returns `slot` if it is free. In plain C, compilers would emit a branch, which mispredicts. */
static inline uint32_t slot_if_free(const uint32_t *taken, uint32_t slot, uint32_t otherwise)
{
#ifdef __x86_64__
	__asm__("bt %1, %2; cmovnc %1, %0"
		: "+r"(otherwise)
		: "r"(slot), "r"(taken[slot / 32])
		: "cc");
	return otherwise;
#else
	return slot ^ ((slot ^ otherwise) & -is_taken(taken, slot));
#endif
}

static inline __attribute__((always_inline)) void
take_by_scanning(const struct table_fill *fill, const uint32_t *order, uint32_t count, int width)
{
	uint32_t *taken = fill->taken, *slots = fill->slots, size = fill->size;
	struct filler *fillers = fill->fillers;

	for (uint32_t turn = 0; turn < count; turn++) {
		struct filler *filler = &fillers[order[turn]];
		uint32_t at = filler->permutation.at, slot = NO_NODE;

		for (;; at = add_mod(at, filler->ahead[width - 1], size)) {
#pragma GCC unroll 8
			for (int i = width - 2; i >= 0; i--)
				slot = slot_if_free(taken, add_mod(at, filler->ahead[i], size),
						    slot);
			slot = slot_if_free(taken, at, slot);
			if (slot != NO_NODE)
				break;
		}
		set_taken(taken, slot);
		slots[slot] = filler->permutation.node;
		filler->permutation.at = add_mod(slot, filler->permutation.skip, size);
	}
}

static uint32_t inverse_mod(uint32_t value, uint32_t prime)
{
	uint32_t modulus = prime;
	int32_t inverse = 1, previous = 0;

	while (value > 1) {
		uint32_t rest = modulus % value;
		int32_t next = previous - (int32_t)(modulus / value) * inverse;

		modulus = value;
		value = rest;
		previous = inverse;
		inverse = next;
	}
	return inverse < 0 ? inverse + prime : (uint32_t)inverse;
}

/*
 * A slot that lies d ahead of a position is reached in (d / skip) mod size steps. The factor is (1
 * / skip) / size as a 64-bit fraction, rounded up, so d x factor wraps round to steps / size. Its
 * error is below 2^24 and one step is above 2^41, so the order is exact.
 */
static uint64_t make_rank_factor(uint32_t skip, uint32_t size)
{
	return (uint64_t)(((__uint128_t)inverse_mod(skip, size) << 64) / size) + 1;
}

static void take_by_rank(struct table_fill *fill, struct filler *filler)
{
	uint64_t rank_factor =
		filler->rank_factor ?: make_rank_factor(filler->permutation.skip, fill->size);
	uint64_t start = (fill->size - filler->permutation.at) * rank_factor, best = UINT64_MAX;
	uint32_t *free_slots = fill->free_slots;

	filler->rank_factor = rank_factor;
#pragma GCC unroll 4
	for (uint64_t i = 0; i < fill->free_count; i++)
		best = MIN(best, ((start + free_slots[i] * rank_factor) & ~INDEX_MASK) | i);
	fill->slots[free_slots[best & INDEX_MASK]] = filler->permutation.node;
	free_slots[best & INDEX_MASK] = free_slots[--fill->free_count];
}

static void list_free_slots(struct table_fill *fill)
{
	uint32_t count = 0;

	for (uint32_t word = 0; count < fill->free_count; word++)
		for (uint32_t bits = ~fill->taken[word]; bits && count < fill->free_count;
		     bits &= bits - 1)
			fill->free_slots[count++] = word * 32 + __builtin_ctz(bits);
}

/* Takes at least one of the turns, and returns how many. */
static uint32_t take_turns(struct table_fill *fill, const uint32_t *order, uint32_t count)
{
	if (fill->free_count <= fill->rank_threshold) {
		if (fill->free_count == fill->rank_threshold)
			list_free_slots(fill);
		take_by_rank(fill, &fill->fillers[*order]);
		return 1;
	}
	count = MIN(count, fill->free_count - fill->rank_threshold);
	if (fill->free_count > fill->size / 5 * 4)
		take_by_scanning(fill, order, count, 2);
	else if (fill->free_count > fill->size / 5 * 2)
		take_by_scanning(fill, order, count, 4);
	else
		take_by_scanning(fill, order, count, MAX_SCAN_WIDTH);
	fill->free_count -= count;
	return count;
}

/*
 * The number of free slots below which ranking beats scanning. With n free, a turn tests size / n
 * slots or ranks n, and a test costs about two ranks.
 */
static uint32_t slots_to_rank(uint32_t size)
{
	uint32_t count = 1;

	while (count * count < 2 * size)
		count += count / 8 + 1;
	return MIN(count, size);
}

static void init_filler(struct filler *filler, const struct member *member, uint32_t size)
{
	*filler = (struct filler){ .permutation = permutation_start(member, size) };
	filler->ahead[0] = filler->permutation.skip;
	for (int i = 1; i < MAX_SCAN_WIDTH; i++)
		filler->ahead[i] = add_mod(filler->ahead[i - 1], filler->permutation.skip, size);
}

static int maglev_fill(const struct members *members, uint32_t size, uint32_t *slots)
{
	struct table_fill fill = { .slots = slots, .size = size, .free_count = size };
	struct turns turns;
	int status = -1;

	if (size < 2)
		__builtin_unreachable(); /* it is a prime */
	fill.rank_threshold = slots_to_rank(size);
	fill.fillers = malloc(members->count * sizeof(*fill.fillers));
	fill.free_slots = calloc(fill.rank_threshold, sizeof(*fill.free_slots));
	fill.taken = taken_new(size);
	if (shunt__turns_init(&turns, members) || !fill.fillers || !fill.free_slots || !fill.taken)
		goto out;
	for (uint32_t i = 0; i < members->count; i++)
		init_filler(&fill.fillers[i], &members->at[i], size);
	while (fill.free_count) {
		shunt__turns_advance(&turns);
		for (uint32_t done = 0; done < turns.count && fill.free_count;)
			done += take_turns(&fill, turns.order + done, turns.count - done);
	}
	status = 0;
out:
	shunt__turns_free(&turns);
	free(fill.taken);
	free(fill.free_slots);
	free(fill.fillers);
	return status;
}

const struct algorithm shunt__maglev = {
	.name = "maglev",
	.lookup = table_lookup,
	.fill = maglev_fill,
};
