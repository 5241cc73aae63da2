/*
 * The weakest block that each of ancr's hands has passed. A candidate is one number, its worth
 * above its slot, so that choosing among them takes no branch: none here would be predictable.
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

/* Floats that are not negative are in the same order as their bits. */
static inline candidate candidate_make(float worth, slot_id slot)
{
	union {
		float real;
		uint32_t bits;
	} number = {worth};

	return (uint64_t)number.bits << 32 | slot;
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

/* A new worth for the same slot always replaces the old. */
static inline void candidates_offer(struct candidates *candidates, int hand, candidate offered)
{
	candidate held = candidates->by_hand[hand];

	if (candidate_slot(held) == candidate_slot(offered))
		held = CANDIDATE_NONE;
	candidates->by_hand[hand] = min_u64(held, offered);
}

/* The slot of the weakest, if that is worth less than `limit`; or else SLOT_NONE. */
static inline slot_id candidates_weakest(const struct candidates *candidates, float limit)
{
	candidate weakest = candidates->by_hand[0];

#pragma GCC unroll 4
	for (int hand = 1; hand < HANDS; hand++)
		weakest = min_u64(weakest, candidates->by_hand[hand]);
	return weakest < candidate_make(limit, 0) ? candidate_slot(weakest) : SLOT_NONE;
}

static inline void candidates_drop(struct candidates *candidates, slot_id slot)
{
	for (int hand = 0; hand < HANDS; hand++)
		candidates->by_hand[hand] |=
			-(uint64_t)(candidate_slot(candidates->by_hand[hand]) == slot);
}
