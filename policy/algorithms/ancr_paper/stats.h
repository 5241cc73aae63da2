/*
 * What the published ANCR learns as it runs: the statistics of each container (section 3.3 of the
 * paper; here, of each class) and the threshold for leaving the shadow list (section 3.2).
 */
#pragma once

#include "policy/algorithm.h"

struct paper_class {
	bool active; /* Its new blocks have been measured. */
	uint64_t last_access;

	uint32_t arrivals; /* Lambda: misses of new blocks in this window. */
	uint32_t first_pass_blocks, first_pass_hits;
	/* Both are counted when the chance is taken or lost, so that they cover the same blocks. */
	uint32_t second_chance_blocks, good_blocks;
	uint64_t accesses_till_first_hit; /* Summed over the good blocks. */

	double first_pass_yield; /* E[Nj]: hits on a new block before it reaches the bottom. */
	double unhit_rate;	 /* Rj: the access rate of a new block that got there with none. */
	double insert_probability;
	double removal_probability; /* Pj, as last worked out. */
	uint64_t search;	    /* The last search for a victim that met its new blocks. */
};

struct paper_stats {
	bool costs_differ;
	struct paper_class classes[POLICY_MAX_CLASSES];
};

/* End a window of T accesses, which began at `start`, and set the insertion probabilities. */
void paper_stats_close_window(struct paper_stats *stats, const struct policy *policy,
			      uint64_t start);

/* The greatest cost among the last hundred old blocks removed, plus their standard deviation. */
struct paper_threshold {
	double cost;
	uint32_t count;
	double greatest, sum, sum_of_squares;
};

void paper_threshold_add(struct paper_threshold *threshold, double removed_cost);
