/*
 * Which blocks are in the sample.
 *
 * Of each aligned run of 2^shift units the sample has exactly one, picked by a hash. So any stretch
 * of a container gets its share, and a long request finds its samples without a test of every
 * block.
 */
#pragma once

#include "policy/policy.h"
#include "util/rng.h"

struct sampler {
	unsigned shift;
	unsigned unit_shift; /* A unit is a block, or a region for the policies that have those. */
	uint64_t salt;
};

/* The first sampled key from `key` on. */
static inline block_key sampler_next(const struct sampler *sampler, block_key key)
{
	unsigned run_shift = sampler->shift + sampler->unit_shift;

	for (uint64_t run = key >> run_shift;; run++) {
		uint64_t pick =
			hash_u64(run ^ sampler->salt) & (((uint64_t)1 << sampler->shift) - 1);
		block_key start = (run << run_shift) + (pick << sampler->unit_shift);

		if (key < start + ((uint64_t)1 << sampler->unit_shift))
			return max_u64(key, start);
	}
}

/* Whether any of so many keys is sampled. */
static inline bool sampler_touches(const struct sampler *sampler, block_key first_key,
				   uint32_t blocks)
{
	if (blocks > 1)
		return sampler_next(sampler, first_key) - first_key < blocks;

	/* The usual case needs one hash, and no branch that is hard to predict. */
	uint64_t unit = first_key >> sampler->unit_shift;
	uint64_t pick = hash_u64(unit >> sampler->shift ^ sampler->salt);

	return !((pick ^ unit) & (((uint64_t)1 << sampler->shift) - 1));
}
