/* A scaled-down cache without data: the real policy, fed the sampled accesses, and its misses. */
#pragma once

#include "policy/advisor/advisor.h"

struct sample {
	struct access access;
	float optional_share; /* Of the real cache. */
	bool first;	      /* Of its request. */
	bool uncached;	      /* In any mode. */
	bool in_tier;
	enum advisor_mode mode;
};

struct mini_cache_misses {
	double blocks;
	double tier_blocks; /* Those that the tier had. */
	double requests;    /* That wait. Each sample stands for its part of its request. */
};

struct mini_cache {
	struct policy *policy;
	enum mini_cache_id name;
	bool is_awake;	      /* It is fed. */
	uint64_t size_blocks; /* Of the cache that it stands for. */
	uint32_t capacity_blocks;
	/*
	 * Requests that would have filled it were dropped from the history. A policy that refuses
	 * most blocks could not fill it from the rest, so it admits every miss until it is full.
	 */
	bool is_behind;
	uint64_t stand_ins;	/* For optional blocks, so far. */
	bool last_miss_offered; /* Of a read. */
	/* One miss makes the whole request wait, so its hits count as waiting, earlier ones too. */
	bool request_waits;
	uint32_t uncharged_samples;
	struct mini_cache_misses misses[POLICY_MAX_CLASSES];
};

/* `mini` starts zeroed. Returns 0 or -ENOMEM; either way the caller destroys its policy. */
int mini_cache_init(struct mini_cache *mini, enum mini_cache_id name,
		    const struct advisor_config *config, uint64_t size_blocks,
		    unsigned sample_shift);

/* Whether it would offer the sample to its policy after a miss. */
bool mini_cache_offers(const struct mini_cache *mini, const struct sample *sample);

void mini_cache_play(struct mini_cache *mini, const struct sample *samples, size_t count);

static inline bool mini_cache_is_full(const struct mini_cache *mini)
{
	return policy_used_blocks(mini->policy) >= mini->capacity_blocks;
}
