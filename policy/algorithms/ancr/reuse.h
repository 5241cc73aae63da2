/*
 * How soon blocks are used again, learnt from the workload. Time is counted in passes of ancr's
 * ring. Blocks with like records share a cell, which counts the passes that they were watched
 * for and the passes in which they were used.
 */
#pragma once

#include "policy/algorithms/ancr/record.h"

#define REUSE_ROWS 12	 /* By uses. */
#define REUSE_COLUMNS 15 /* By idle passes. */

struct reuse_cell {
	float watched, used;
	float chance; /* Of a use in the next pass. */
	float yield;  /* Hits for each pass in the cache, if kept for the best length of time. */
};

struct reuse {
	struct reuse_cell cells[REUSE_ROWS * REUSE_COLUMNS];
	uint8_t cell_of[RECORD_MAX_USES + 1][UINT8_MAX + 1]; /* By uses and idle passes. */
};

/* `reuse` starts zeroed. */
void reuse_init(struct reuse *reuse);

/* Turn the counts into chances and yields, and then let them fade for `passes`. */
void reuse_learn(struct reuse *reuse, float passes);

/* Forget a share of a count. It stops at zero, short of the numbers that processors are slow with.
 */
static inline float fade(float count, float share)
{
	return count < 1e-3F ? 0 : count * (1 - share);
}

static inline struct reuse_cell *reuse_cell(struct reuse *reuse, struct record record)
{
	return &reuse->cells[reuse->cell_of[record.uses][record.idle]];
}
