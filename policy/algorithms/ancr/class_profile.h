/* What ancr learns about each class: whether it is scanning, and the counts that it reports. */
#pragma once

#include "policy/algorithms/ancr/reuse.h"
#include "policy/policy.h"

/* The counts decay by this share of themselves in a pass. */
#define PROFILE_DECAY 0.125F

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

/* A zeroed struct knows nothing. */
struct class_profile {
	block_key last_miss;
	uint32_t scan_score; /* Above scan_threshold() the class is scanning. */

	/* Only reported. */
	float misses, promotions;  /* A promotion is from probation to protected. */
	float examined, evictions; /* Blocks considered for eviction, and evicted. */
};

/* Also the most blocks that a scan can displace before it is recognised. */
static inline uint32_t scan_threshold(uint32_t capacity_blocks)
{
	return SCAN_MIN_BLOCKS + capacity_blocks / SCAN_DIVISOR;
}

static inline bool profile_is_scanning(const struct class_profile *profile,
				       uint32_t capacity_blocks)
{
	return profile->scan_score > scan_threshold(capacity_blocks);
}

static inline void profile_lower_scan_score(struct class_profile *profile, uint32_t drop)
{
	profile->scan_score -= (uint32_t)min_u64(profile->scan_score, drop);
}

/* `soon`: the block was last used less than a cache-full of misses ago. */
static inline void profile_note_read_miss(struct class_profile *profile, block_key key,
					  struct record ghost, bool soon, uint32_t capacity_blocks)
{
	bool sequential = key - profile->last_miss <= SCAN_MAX_STRIDE;
	bool cold = !ghost.uses || ghost.idle >= SCAN_PASSES ||
		    (sequential && !soon && !record_is_old(ghost));

	profile->last_miss = key;
	if (cold)
		profile->scan_score = (uint32_t)min_u64(
			profile->scan_score + 1, scan_threshold(capacity_blocks) + SCAN_MARGIN);
	else
		profile_lower_scan_score(profile, SCAN_WARM_DROP);
}

/* Age the counts, after a stretch of `passes` in which the class had `blocks` cached. */
static inline void profile_age(struct class_profile *profile, float passes, uint32_t blocks)
{
	float decay_share = passes * PROFILE_DECAY;

	profile->misses = decay(profile->misses, decay_share);
	profile->promotions = decay(profile->promotions, decay_share);
	profile->examined = decay(profile->examined + passes * (float)blocks, decay_share);
	profile->evictions = decay(profile->evictions, decay_share);
}
