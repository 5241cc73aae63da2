/*
 * Plays requests through caches, calling each policy exactly as the server does. The requests are
 * read once, in batches, however many caches there are, and the caches share the processors.
 */
#pragma once

#include "bench/sim/future.h"
#include "bench/sim/trace/source.h"
#include "policy/policy.h"
#include "policy/read_cost.h"

struct replay_count {
	uint64_t accesses, misses;
	/* The rest need disks. */
	uint64_t optional_hits;
	uint64_t device_reads, seeks, device_bytes;
	double wait_ns; /* For the tier too. */
	uint64_t tier_hits, tier_written_bytes;
};

/* One policy at one size, and its counts after the warm-up. */
struct trial {
	const struct policy_type *type;
	uint32_t capacity_blocks;

	struct replay_count total;
	double miss_cost;
	/* Of replay_whole(): requests, those not wholly cached, and the disk time of misses. */
	struct replay_count objects;
	double disk_s;
	struct replay_count containers[TRACE_MAX_CONTAINERS];
};

struct replay_setup {
	uint32_t block_bytes;
	uint64_t seed;
	uint64_t warmup_requests;
	bool reads_only;     /* Writes are as if absent, also from the warm-up's count. */
	const double *costs; /* Of a miss in each of the first containers. The others cost 1. */
	size_t cost_count;
	bool costs_are_times; /* In microseconds. */

	/* Only for replay(). */
	const struct read_cost *disks; /* Of the first containers. The others have the last. */
	size_t disk_count;	       /* 0: only blocks are counted. */
	uint64_t fetch_around_bytes;
	uint32_t page_cache_pages; /* Of an LRU in front, or 0. */
	uint32_t tier_blocks;	   /* Of an SSD tier between the cache and the disks, or 0. */
};

/* Like the source's `next`, but passes over the requests that the setup leaves out. */
int replay_next(const struct replay_setup *setup, struct source *source,
		struct trace_request *request, struct error *error);

/*
 * Fill in the results of `trials`, which start zeroed. Returns 0 or a negative errno; it is
 * -EINVAL also if no access is left to count.
 */
int replay(const struct replay_setup *setup, struct source *source, struct trial *trials,
	   size_t trial_count, struct error *error);

/*
 * The same, but each request is one object of its own size, named by its container, offset and
 * length. The policy of every trial must have an object policy of the same name.
 */
int replay_whole(const struct replay_setup *setup, struct source *source, struct trial *trials,
		 size_t trial_count, struct error *error);

/* The last step of both: add up the containers' counts, or explain why there are none. */
int replay_conclude(const struct replay_setup *setup, const struct source *source,
		    uint64_t requests, struct trial *trials, size_t trial_count,
		    struct error *error);

static inline double replay_cost(const struct replay_setup *setup, size_t container)
{
	return container < setup->cost_count ? setup->costs[container] : 1;
}

static inline const struct read_cost *replay_disk(const struct replay_setup *setup,
						  size_t container)
{
	return &setup->disks[min_u64(container, setup->disk_count - 1)];
}

/* The access to one of a request's blocks. `next_uses` is NULL, or has an entry for each. */
static inline struct access replay_access(const struct trace_request *request, uint64_t block,
					  uint32_t index, uint32_t blocks,
					  const uint32_t *next_uses)
{
	return (struct access){
		.key = key_make(request->container, block),
		.class = request->container,
		.write = request->write,
		.price = 1,
		.request_blocks = blocks,
		.request_index = index,
		.next_use = next_uses && next_uses[index] != FUTURE_NEVER ? next_uses[index]
									  : UINT64_MAX,
	};
}

static inline double replay_miss_ratio(struct replay_count count)
{
	return (double)count.misses / (double)count.accesses;
}
