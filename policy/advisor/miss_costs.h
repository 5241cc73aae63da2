/*
 * What a miss costs in each class. A mini cache sees too few of a block's neighbours to fetch
 * around a miss or to read ahead, so the real cache is watched instead: what did its devices do for
 * the misses that it would have had without those?
 */
#pragma once

#include "policy/advisor/work.h"
#include "policy/policy.h"

/* Reads that miss, as a mini cache counts them: to it an optional block is absent too. */
struct miss_tally {
	double requests, blocks;
	double optional_blocks;	   /* Of `blocks`. */
	struct device_work device; /* For all the reads, with neighbours and read-ahead. */
	struct device_work tier;   /* The part of `device` that the tier has answered. */
};

/* A zeroed struct takes each miss for one far read of just its blocks. */
struct miss_costs {
	uint64_t seen_requests, next_decay;
	uint32_t class_limit;
	struct miss_tally classes[POLICY_MAX_CLASSES];
};

/* If `live`, counts decay. */
void miss_costs_add(struct miss_costs *costs, class_id class, const struct miss_tally *tally,
		    bool live);
void miss_costs_reset(struct miss_costs *costs);

/* What the device does for so many reads that miss so many blocks. */
struct device_work miss_costs_work(const struct miss_costs *costs, class_id class, double requests,
				   double blocks, uint32_t block_bytes);

/* The tier's part of some work, if the backend's share is `backend_factor` times the real one. */
struct device_work miss_costs_tier_part(const struct miss_costs *costs, class_id class,
					struct device_work work, double backend_factor);

/*
 * A sample of a read's blocks may hit while another of them misses. So it counts missed blocks
 * well, but too few reads that wait. Given its counts for the present size, returns the factor on
 * the latter that gives it as many blocks for each such read as the real cache has.
 */
double miss_costs_sample_factor(const struct miss_costs *costs, class_id class, double requests,
				double blocks);

/* The share of the missed blocks that fetch-around does not turn into hits. */
double miss_costs_absent_share(const struct miss_costs *costs, class_id class);
