/*
 * What ancr learns about each class. Reuse is learnt from all blocks together (reuse.h), since
 * that takes much evidence; here is how one class departs from it, which takes little.
 */
#pragma once

#include "policy/algorithms/ancr/reuse.h"
#include "policy/policy.h"

/* The counts fade by this share of themselves in a pass. */
#define HABITS_FADING 0.125F

/* The guess that a class is like any other weighs as much as this many observed uses. */
#define HABITS_GUESS_USES 8.0F

/*
 * A stranger is a block not used in the last SCAN_PASSES, or one that a long sequential read meets
 * for just the second time, as a backup does that follows another. Each miss of one raises a
 * class's suspicion by one, and any other miss lowers it by SCAN_RELIEF. The first reuse of a
 * protected block lowers it only by SCAN_REUSE_RELIEF, since a backup meets what the last one left.
 * Above a threshold the class is scanning. The margin over that lets a scan outlast a few keys
 * that are mistaken for ghosts.
 */
#define SCAN_PASSES 8
#define SCAN_MAX_STRIDE 8
#define SCAN_RELIEF 128
#define SCAN_REUSE_RELIEF 2
#define SCAN_MARGIN (4 * SCAN_RELIEF)
#define SCAN_MIN_BLOCKS 32
#define SCAN_DIVISOR 32

/*
 * What is written in bulk and read back soon also looks like a scan. So each block that was turned
 * away and soon returns raises the threshold by PATIENCE_STEP, up to about the capacity.
 */
#define PATIENCE_STEP 2
#define PATIENCE_FADING (1.0F / 256) /* In a pass. */

/* The uses that some blocks got, against those that their cells led us to expect. */
struct luck {
	float used, expected;
	float factor;
};

struct habits {
	struct luck luck[2]; /* Of its new blocks, and of its old ones. */
	block_key last_miss;
	float patience;
	uint32_t suspicion; /* That it is scanning. */

	/* Only reported. */
	float misses, entrants; /* The latter went on from probation to be protected. */
	float looks, evictions; /* Times that a block's place was in question, and was lost. */
};

static inline void habits_init(struct habits *habits)
{
	*habits = (struct habits){.luck = {{.factor = 1}, {.factor = 1}}};
}

/* Also the most blocks that a scan can displace before it is recognised. */
static inline uint32_t scan_threshold(const struct habits *habits, uint32_t capacity_blocks)
{
	return SCAN_MIN_BLOCKS + capacity_blocks / SCAN_DIVISOR + (uint32_t)habits->patience;
}

static inline bool habits_is_scanning(const struct habits *habits, uint32_t capacity_blocks)
{
	return habits->suspicion > scan_threshold(habits, capacity_blocks);
}

static inline void habits_relieve(struct habits *habits, uint32_t relief)
{
	habits->suspicion -= (uint32_t)min_u64(habits->suspicion, relief);
}

/* `soon`: the block was last used less than a capacity of misses ago. */
static inline void habits_note_miss(struct habits *habits, block_key key, struct record ghost,
				    bool soon, uint32_t capacity_blocks)
{
	bool sequential = key - habits->last_miss <= SCAN_MAX_STRIDE;
	bool stranger = !ghost.uses || ghost.idle >= SCAN_PASSES ||
			(sequential && !soon && !record_is_old(ghost));

	if (ghost.uses == RECORD_SCANNED && soon && habits->patience < (float)capacity_blocks)
		habits->patience += PATIENCE_STEP;
	habits->last_miss = key;
	habits->misses++;
	if (stranger)
		habits->suspicion =
			(uint32_t)min_u64(habits->suspicion + 1,
					  scan_threshold(habits, capacity_blocks) + SCAN_MARGIN);
	else
		habits_relieve(habits, SCAN_RELIEF);
}

/* Work out the factors, after a stretch of `passes` in which the class had `blocks` cached. */
static inline void habits_learn(struct habits *habits, float passes, uint32_t blocks)
{
	float fading = passes * HABITS_FADING;

	for (size_t old = 0; old < ARRAY_SIZE(habits->luck); old++) {
		struct luck *luck = &habits->luck[old];

		luck->factor =
			(luck->used + HABITS_GUESS_USES) / (luck->expected + HABITS_GUESS_USES);
		luck->used = fade(luck->used, fading);
		luck->expected = fade(luck->expected, fading);
	}
	habits->patience = fade(habits->patience, passes * PATIENCE_FADING);
	habits->misses = fade(habits->misses, fading);
	habits->entrants = fade(habits->entrants, fading);
	habits->looks = fade(habits->looks + passes * (float)blocks, fading);
	habits->evictions = fade(habits->evictions, fading);
}
