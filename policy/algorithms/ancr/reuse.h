/*
 * How soon blocks are used again, learnt from the workload. Time is counted in passes of ancr's
 * ring. Blocks with similar records share a cell, which counts the passes for which they were
 * observed and the passes in which they were used. From those comes the hit density: the hits that
 * such a block is expected to bring for each pass that it stays cached.
 */
#pragma once

#include "policy/algorithms/ancr/record.h"

#define REUSE_ROWS 13	 /* By uses. */
#define REUSE_COLUMNS 15 /* By idle passes. */

struct reuse_cell {
	float observed, used;
	float chance;	   /* Of a use in the next pass. */
	float hit_density; /* If the block is kept for the best length of time. */
};

struct reuse {
	struct reuse_cell cells[REUSE_ROWS * REUSE_COLUMNS];
	uint8_t cell_of[RECORD_MAX_USES + 1][UINT8_MAX + 1]; /* By uses and idle passes. */
};

/* `reuse` starts zeroed. */
void reuse_init(struct reuse *reuse);

/* Turn the counts into chances and hit densities, and then decay them by `passes`. */
void reuse_learn(struct reuse *reuse, float passes);

/* Reduce a count by a share. It snaps to zero, since denormal floats are slow. */
static inline float decay(float count, float share)
{
	return count < 1e-3F ? 0 : count * (1 - share);
}

static inline struct reuse_cell *reuse_cell(struct reuse *reuse, struct record record)
{
	return &reuse->cells[reuse->cell_of[record.uses][record.idle]];
}
