/*
 * Maglev (Eisenbud et al., NSDI 2016), with Envoy's hashes and weighting: the members take turns,
 * and each takes the first free slot of its own permutation.
 *
 * Written plainly, that mispredicts a branch on most turns, and the last few slots take half of all
 * the probes. So a turn probes several slots with no branch between them, more as the table fills,
 * and the last slots are ranked and not searched for. AVX2 probing, with gathers or in batches,
 * gains a tenth at most over this on Zen 3.
 */
#include "hash/turns.h"
#include "hash/walk.h"

#define WIDEST 8
#define INDEX_MASK UINT64_C(0xffff)

struct player {
	struct walk walk;
	uint32_t ahead[WIDEST]; /* 1, 2, ... times the skip */
	uint64_t ranker;	/* see make_ranker(); 0 until it is needed */
};

struct game {
	struct player *players;
	uint32_t *slots, *taken;
	uint32_t *free_slots; /* once `left` is down to `ranked` */
	uint32_t size, left, ranked;
};

/* Compilers turn the plain form into the very branch that we are avoiding. */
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
take_by_probing(const struct game *game, const uint32_t *order, uint32_t count, int width)
{
	uint32_t *taken = game->taken, *slots = game->slots, size = game->size;
	struct player *players = game->players;

	for (uint32_t turn = 0; turn < count; turn++) {
		struct player *player = &players[order[turn]];
		uint32_t at = player->walk.at, slot = NO_NODE;

		for (;; at = add_mod(at, player->ahead[width - 1], size)) {
#pragma GCC unroll 8
			for (int i = width - 2; i >= 0; i--)
				slot = slot_if_free(taken, add_mod(at, player->ahead[i], size),
						    slot);
			slot = slot_if_free(taken, at, slot);
			if (slot != NO_NODE)
				break;
		}
		set_taken(taken, slot);
		slots[slot] = player->walk.node;
		player->walk.at = add_mod(slot, player->walk.skip, size);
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
 * A slot that lies d ahead of a walk is reached in (d / skip) mod size steps. The ranker is
 * (1 / skip) / size as a 64-bit fraction, rounded up, so d x ranker wraps round to steps / size.
 * Its error is below 2^24 and one step is above 2^41, so the order is exact.
 */
static uint64_t make_ranker(uint32_t skip, uint32_t size)
{
	return (uint64_t)(((__uint128_t)inverse_mod(skip, size) << 64) / size) + 1;
}

static void take_by_rank(struct game *game, struct player *player)
{
	uint64_t ranker = player->ranker ?: make_ranker(player->walk.skip, game->size);
	uint64_t start = (game->size - player->walk.at) * ranker, best = UINT64_MAX;
	uint32_t *free_slots = game->free_slots;

	player->ranker = ranker;
#pragma GCC unroll 4
	for (uint64_t i = 0; i < game->left; i++)
		best = MIN(best, ((start + free_slots[i] * ranker) & ~INDEX_MASK) | i);
	game->slots[free_slots[best & INDEX_MASK]] = player->walk.node;
	free_slots[best & INDEX_MASK] = free_slots[--game->left];
}

static void list_free_slots(struct game *game)
{
	uint32_t count = 0;

	for (uint32_t word = 0; count < game->left; word++)
		for (uint32_t bits = ~game->taken[word]; bits && count < game->left;
		     bits &= bits - 1)
			game->free_slots[count++] = word * 32 + __builtin_ctz(bits);
}

/* Plays at least one of the turns, and returns how many. */
static uint32_t play(struct game *game, const uint32_t *order, uint32_t count)
{
	if (game->left <= game->ranked) {
		if (game->left == game->ranked)
			list_free_slots(game);
		take_by_rank(game, &game->players[*order]);
		return 1;
	}
	count = MIN(count, game->left - game->ranked);
	if (game->left > game->size / 5 * 4)
		take_by_probing(game, order, count, 2);
	else if (game->left > game->size / 5 * 2)
		take_by_probing(game, order, count, 4);
	else
		take_by_probing(game, order, count, WIDEST);
	game->left -= count;
	return count;
}

/* With n slots free a turn takes size / n probes or n ranks, and a probe costs about two ranks. */
static uint32_t slots_to_rank(uint32_t size)
{
	uint32_t count = 1;

	while (count * count < 2 * size)
		count += count / 8 + 1;
	return MIN(count, size);
}

static void seat_player(struct player *player, const struct member *member, uint32_t size)
{
	*player = (struct player){ .walk = walk_start(member, size) };
	player->ahead[0] = player->walk.skip;
	for (int i = 1; i < WIDEST; i++)
		player->ahead[i] = add_mod(player->ahead[i - 1], player->walk.skip, size);
}

static int maglev_fill(const struct members *members, uint32_t size, uint32_t *slots)
{
	struct game game = { .slots = slots, .size = size, .left = size };
	struct turns turns;
	int status = -1;

	if (size < 2)
		__builtin_unreachable(); /* it is a prime */
	game.ranked = slots_to_rank(size);
	game.players = malloc(members->count * sizeof(*game.players));
	game.free_slots = calloc(game.ranked, sizeof(*game.free_slots));
	game.taken = taken_new(size);
	if (shunt__turns_init(&turns, members) || !game.players || !game.free_slots || !game.taken)
		goto out;
	for (uint32_t i = 0; i < members->count; i++)
		seat_player(&game.players[i], &members->at[i], size);
	while (game.left) {
		shunt__turns_advance(&turns);
		for (uint32_t done = 0; done < turns.count && game.left;)
			done += play(&game, turns.order + done, turns.count - done);
	}
	status = 0;
out:
	shunt__turns_free(&turns);
	free(game.taken);
	free(game.free_slots);
	free(game.players);
	return status;
}

const struct algorithm shunt__maglev = {
	.name = "maglev",
	.lookup = table_lookup,
	.fill = maglev_fill,
};
