/*
 * Predicts what other cache sizes would give. It samples a fixed share of the blocks, chosen by
 * their addresses, and plays their accesses through mini caches: copies of the real policy that
 * hold no data and are smaller by that share (Waldspurger et al., "Cache modeling and optimization
 * using miniature simulations", 2017). There is no I/O and no clock here, and memory is bounded
 * whatever the size of the cache.
 */
#pragma once

#include "policy/policy.h"

enum mini_cache_id {
	MINI_CACHE_QUARTER,
	MINI_CACHE_HALF,
	MINI_CACHE_SAME,
	MINI_CACHE_DOUBLE,
	MINI_CACHE_QUADRUPLE,
	MINI_CACHE_LRU, /* At the present size. The others run the present policy. */
	MINI_CACHES,
};

struct advisor_config {
	const struct policy_type *policy; /* Not an offline one. */
	uint32_t capacity_blocks;
	uint32_t block_bytes;
	uint64_t seed;
	/*
	 * For a server: keep the mini caches small, defer what work can wait, and let old counts
	 * decay. Otherwise every access counts alike.
	 */
	bool live;
};

#define ADVISOR_CUTOFF_AUTO UINT64_MAX

struct advisor_request {
	block_key first_key;
	uint32_t blocks; /* At least 1. */
	bool write;

	/* Only advisor_sample() reads the rest. */
	class_id class;
	double cost;   /* Of a miss in that class now, above 0. */
	bool uncached; /* A miss is not offered to the policy. */
	bool required; /* The policy may not refuse it. */
	/* If it continues a sequential stream: which, and how long that has been. Otherwise 0. */
	uint32_t stream;
	uint64_t run_bytes;
	uint64_t cutoff_bytes; /* As a container's sequential cutoff. 0: none. */
};

struct advisor;

/* NULL if memory is short. Nothing allocates after this. */
struct advisor *advisor_create(const struct advisor_config *config);
void advisor_destroy(struct advisor *advisor);

/* Count a request. If that returns true it is in the sample: complete it and pass it on. */
bool advisor_notice(struct advisor *advisor, const struct advisor_request *request);
void advisor_sample(struct advisor *advisor, const struct advisor_request *request);

/* Forget the counts, but not what the mini caches hold: the end of a warm-up. Not if live. */
void advisor_reset_counts(struct advisor *advisor);

/* Fewer sampled reads than this give only rough figures. */
#define ADVISOR_ENOUGH_READS 500

struct advisor_basis {
	struct advisor_config config;
	uint64_t blocks_per_sample;
	uint64_t sampled_reads; /* The blocks read, times the sampling rate. */
};

/*
 * A live advisor may be behind with the requests. After advisor_ask(), each advisor_catch_up() does
 * a short slice of the work, and returns true once all those from before the question are in.
 */
void advisor_ask(struct advisor *advisor);
bool advisor_catch_up(struct advisor *advisor);

/* Call it before asking for the figures below. */
struct advisor_basis advisor_settle(struct advisor *advisor);

uint64_t advisor_size_blocks(const struct advisor *advisor, enum mini_cache_id which);

/* Whether the load has filled a cache of that size. Until then its misses are all first reads. */
bool advisor_is_full(const struct advisor *advisor, enum mini_cache_id which);

/* Whether it has room, and the latest miss was offered to it: not so in passthrough, say. */
bool advisor_is_filling(const struct advisor *advisor, enum mini_cache_id which);

/* The share of the blocks read that miss. 0 if there were no reads. */
double advisor_miss_ratio(const struct advisor *advisor, enum mini_cache_id which);

/* The share of all read requests that wait for a miss in this class. */
double advisor_waiting_share(const struct advisor *advisor, enum mini_cache_id which,
			     class_id class);
