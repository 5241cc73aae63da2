/*
 * What ancr learns about each class: a correction to the predicted reuse, and whether it is
 * scanning. Reuse itself is learnt from all classes together (reuse.h), since that needs many
 * observations. One factor for each class needs few.
 */
#pragma once

#include "policy/algorithms/ancr/reuse.h"
#include "policy/policy.h"

/* The counts decay by this share of themselves in a pass. */
#define PROFILE_DECAY 0.125F

/* The prior, which is a factor of 1, weighs as much as this many observed uses. */
#define PROFILE_PRIOR_USES 8.0F

/*
 * Scan detection. A miss is cold if its block was not used in the last SCAN_PASSES, or if a long
 * sequential read meets the block for only the second time, as a second backup does. A cold miss
 * raises the class's scan score by one, and any other lowers it by SCAN_WARM_DROP. The first reuse
 * of a protected block lowers it only by SCAN_REUSE_DROP, since a backup hits what the last one
 * left behind. Above a threshold the class is scanning. The score may pass the threshold by
 * SCAN_MARGIN, so that a few false matches in the ghost table do not end a scan.
 */
#define SCAN_PASSES 8
#define SCAN_MAX_STRIDE 8
#define SCAN_WARM_DROP 128
#define SCAN_REUSE_DROP 2
#define SCAN_MARGIN (4 * SCAN_WARM_DROP)
#define SCAN_MIN_BLOCKS 32
#define SCAN_DIVISOR 32

/*
 * Data that is written in bulk and soon read back also looks like a scan. So each block that was
 * evicted as part of a scan and soon returns raises the threshold, by up to about the capacity.
 */
#define SCAN_ALLOWANCE_STEP 2
#define SCAN_ALLOWANCE_DECAY (1.0F / 256) /* In a pass. */

/* How often some blocks were used, how often reuse.h predicted, and the ratio of the two. */
struct correction {
	float used, expected;
	float factor;
};

struct class_profile {
	struct correction correction[2]; /* Of its new blocks, and of its old ones. */
	block_key last_miss;
	float scan_allowance;
	uint32_t scan_score; /* Above scan_threshold() the class is scanning. */

	/* Only reported. */
	float misses, promotions;  /* A promotion is from probation to protected. */
	float examined, evictions; /* Blocks considered for eviction, and evicted. */
};

static inline void profile_init(struct class_profile *profile)
{
	*profile = (struct class_profile){.correction = {{.factor = 1}, {.factor = 1}}};
}

/* Also the most blocks that a scan can displace before it is recognised. */
static inline uint32_t scan_threshold(const struct class_profile *profile, uint32_t capacity_blocks)
{
	return SCAN_MIN_BLOCKS + capacity_blocks / SCAN_DIVISOR + (uint32_t)profile->scan_allowance;
}

static inline bool profile_is_scanning(const struct class_profile *profile,
				       uint32_t capacity_blocks)
{
	return profile->scan_score > scan_threshold(profile, capacity_blocks);
}

static inline void profile_lower_scan_score(struct class_profile *profile, uint32_t drop)
{
	profile->scan_score -= (uint32_t)min_u64(profile->scan_score, drop);
}

/* `soon`: the block was last used less than a cache-full of misses ago. */
static inline void profile_note_miss(struct class_profile *profile, block_key key,
				     struct record ghost, bool soon, uint32_t capacity_blocks)
{
	bool sequential = key - profile->last_miss <= SCAN_MAX_STRIDE;
	bool cold = !ghost.uses || ghost.idle >= SCAN_PASSES ||
		    (sequential && !soon && !record_is_old(ghost));

	if (ghost.uses == RECORD_SCANNED && soon &&
	    profile->scan_allowance < (float)capacity_blocks)
		profile->scan_allowance += SCAN_ALLOWANCE_STEP;
	profile->last_miss = key;
	profile->misses++;
	if (cold)
		profile->scan_score =
			(uint32_t)min_u64(profile->scan_score + 1,
					  scan_threshold(profile, capacity_blocks) + SCAN_MARGIN);
	else
		profile_lower_scan_score(profile, SCAN_WARM_DROP);
}

/* Work out the factors, after a stretch of `passes` in which the class had `blocks` cached. */
static inline void profile_learn(struct class_profile *profile, float passes, uint32_t blocks)
{
	float decay_share = passes * PROFILE_DECAY;

	for (size_t old = 0; old < ARRAY_SIZE(profile->correction); old++) {
		struct correction *correction = &profile->correction[old];

		correction->factor = (correction->used + PROFILE_PRIOR_USES) /
				     (correction->expected + PROFILE_PRIOR_USES);
		correction->used = decay(correction->used, decay_share);
		correction->expected = decay(correction->expected, decay_share);
	}
	profile->scan_allowance = decay(profile->scan_allowance, passes * SCAN_ALLOWANCE_DECAY);
	profile->misses = decay(profile->misses, decay_share);
	profile->promotions = decay(profile->promotions, decay_share);
	profile->examined = decay(profile->examined + passes * (float)blocks, decay_share);
	profile->evictions = decay(profile->evictions, decay_share);
}
