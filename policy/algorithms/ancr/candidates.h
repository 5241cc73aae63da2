/*
 * The eviction candidates: for each of ancr's hands, the block of lowest value that it has passed.
 * A candidate packs the value above the slot in one integer, so that finding the lowest takes no
 * branches, which would be unpredictable.
 */
#pragma once

#include "policy/policy.h"

/* A pass takes capacity / HANDS steps. Fewer hands blur recency; more make a miss slower. */
#define HANDS 4

typedef uint64_t candidate;
#define CANDIDATE_NONE UINT64_MAX

struct candidates {
	candidate by_hand[HANDS];
};

union float_bits {
	float real;
	uint32_t bits;
};

/* Floats that are not negative are in the same order as their bits. */
static inline candidate candidate_make(float value, slot_id slot)
{
	return (uint64_t)(union float_bits){.real = value}.bits << 32 | slot;
}

static inline slot_id candidate_slot(candidate of)
{
	return (slot_id)of;
}

static inline void candidates_init(struct candidates *candidates)
{
	for (int hand = 0; hand < HANDS; hand++)
		candidates->by_hand[hand] = CANDIDATE_NONE;
}

/* A new value for the same slot always replaces the old. */
static inline void candidates_offer(struct candidates *candidates, int hand, candidate offered)
{
	candidate held = candidates->by_hand[hand];

	if (candidate_slot(held) == candidate_slot(offered))
		held = CANDIDATE_NONE;
	candidates->by_hand[hand] = min_u64(held, offered);
}

/* The slot of the lowest candidate, if its value is below `limit`; or else SLOT_NONE. */
static inline slot_id candidates_lowest(const struct candidates *candidates, float limit)
{
	candidate lowest = candidates->by_hand[0];

#pragma GCC unroll 4
	for (int hand = 1; hand < HANDS; hand++)
		lowest = min_u64(lowest, candidates->by_hand[hand]);
	return lowest < candidate_make(limit, 0) ? candidate_slot(lowest) : SLOT_NONE;
}

static inline void candidates_drop(struct candidates *candidates, slot_id slot)
{
	for (int hand = 0; hand < HANDS; hand++)
		candidates->by_hand[hand] |=
			-(uint64_t)(candidate_slot(candidates->by_hand[hand]) == slot);
}
