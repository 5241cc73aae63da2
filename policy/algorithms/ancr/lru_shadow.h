/*
 * Whether LRU would do better just now, as it does when one working set replaces another. A sample
 * of the keys goes through a small LRU. Reads that it hits and ancr misses lengthen ancr's
 * probation, which makes ancr more like LRU; the reverse shortens it again.
 */
#pragma once

#include "policy/ghosts.h"

struct lru_shadow {
	struct ghosts *keys;
	uint64_t sampled_below; /* Of a key's hash. */
	float miss_cost;	/* The mean, lately. */
	float lead_blocks;	/* LRU's. Below 0, what it has to make up first. */
	uint32_t extra_probation_blocks;
};

struct policy;

/* Returns 0 or -ENOMEM. Either way the caller destroys it. */
int lru_shadow_init(struct lru_shadow *shadow);
void lru_shadow_destroy(struct lru_shadow *shadow);

/* Start afresh, for a cache of this capacity. */
void lru_shadow_resize(struct lru_shadow *shadow, uint32_t capacity_blocks);

static inline bool lru_shadow_samples(const struct lru_shadow *shadow, block_key key)
{
	return hash_u64(key) >> 32 < shadow->sampled_below;
}

/* An access to a sampled key, and whether ancr had it. */
void lru_shadow_compare(struct lru_shadow *shadow, const struct policy *policy,
			const struct access *access, bool hit);
