/* One cache to scale: the real policy, fed with the sampled accesses, and its misses. */
#pragma once

#include "policy/advisor/advisor.h"

#define MINIATURE_STREAMS 16

struct sample {
	struct access access;
	bool first;   /* Of its request. */
	bool counted; /* A read whose outcome goes into the figures. */
	bool uncached;
	uint32_t stream;
	uint64_t run_bytes; /* Of its stream, if the automatic cutoff applies. Otherwise 0. */
};

struct miniature_misses {
	double blocks;
	double requests; /* That wait. Each sample stands for its part of its request. */
};

struct miniature {
	struct policy *policy;
	uint64_t size_blocks; /* Of the cache that it stands for. */
	uint32_t capacity_blocks;
	uint64_t bytes_per_sample;
	uint64_t auto_cutoff_bytes;
	struct miniature_stream {
		uint32_t id;
		uint64_t run_bytes, missed_bytes;
	} streams[MINIATURE_STREAMS];
	/*
	 * It has missed requests that would have filled it. A policy that refuses most blocks could
	 * not make up for those within the history, so it has to take all until it is full.
	 */
	bool is_behind;
	bool last_miss_offered; /* Of a read. */
	/* A request waits whole for any one miss, so its hits are charged too, late if need be. */
	bool request_waits;
	uint32_t uncharged_samples;
	struct miniature_misses misses[POLICY_MAX_CLASSES];
};

/* `miniature` starts zeroed. Returns 0 or -ENOMEM; either way the caller destroys its policy. */
int miniature_init(struct miniature *miniature, const struct advisor_config *config,
		   uint64_t size_blocks, unsigned sample_shift);

void miniature_play(struct miniature *miniature, const struct sample *samples, size_t count);

static inline bool miniature_is_full(const struct miniature *miniature)
{
	return policy_used_blocks(miniature->policy) >= miniature->capacity_blocks;
}
