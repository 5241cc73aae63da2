/* From counts to chances of reuse, and from those to hit densities. */
#include "policy/algorithms/ancr/reuse.h"

#include <math.h>

/* An observation counts for about this many passes. */
#define MEMORY_PASSES 32

/* A cell's prior, which comes from its neighbours, weighs as much as this many observed uses. */
#define PRIOR_USES 4.0F
#define FIRST_PRIOR 0.1F /* The chance that a block just met is used in the next pass. */
#define PRIOR_STEP 1.3F	 /* From one row to the next. */

#define MIN_CHANCE 1e-7F
#define MAX_CHANCE 0.99F

/* Where each row and column begins, and where the last one ends. */
static const uint8_t row_edges[REUSE_ROWS + 1] = {
	1, 2, 3, 4, 5, 6, 7, 9, 12, 17, 24, 34, 49, RECORD_MAX_USES + 1,
};
static const uint8_t column_edges[REUSE_COLUMNS + 1] = {
	0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, RECORD_MAX_IDLE + 1,
};

void reuse_init(struct reuse *reuse)
{
	for (unsigned cell = 0; cell < ARRAY_SIZE(reuse->cells); cell++) {
		unsigned row = cell / REUSE_COLUMNS, column = cell % REUSE_COLUMNS;

		for (unsigned uses = row_edges[row]; uses < row_edges[row + 1]; uses++)
			for (unsigned idle = column_edges[column]; idle < column_edges[column + 1];
			     idle++)
				reuse->cell_of[uses][idle] = (uint8_t)cell;
	}
	reuse_learn(reuse, 0);
}

static float clamp(float value, float low, float high)
{
	return value < low ? low : value > high ? high : value;
}

/*
 * With no evidence, more uses are better and the chance falls with idle time, which makes a cold
 * start behave like a blend of LFU and LRU. `fewer` is the row before, or NULL.
 */
static float prior(const struct reuse_cell *row, const struct reuse_cell *fewer, unsigned column)
{
	if (!column)
		return fewer ? fewer[0].chance * PRIOR_STEP : FIRST_PRIOR;

	float by_age = row[column - 1].chance * (float)(column_edges[column - 1] + 2) /
		       (float)(column_edges[column] + 2);

	if (!fewer)
		return by_age;

	/* The lead over the row before carries on from the last column, up to a doubling. */
	float lead = clamp(row[column - 1].chance / fewer[column - 1].chance, 0, 2);

	return sqrtf(by_age * fewer[column].chance * lead);
}

/* A block's expected hits and time in the cache, if kept through some columns or until used. */
struct residency {
	float hits; /* At most 1. */
	float passes;
};

/*
 * Each step joins two residencies of equal length. A width that is no power of two is rounded up.
 */
static struct residency residency_in_column(float chance, unsigned column)
{
	struct residency residency = {chance, 1};
	unsigned width = column_edges[column + 1] - column_edges[column];

	for (unsigned covered = 1; covered < width; covered *= 2) {
		residency.passes *= 2 - residency.hits;
		residency.hits *= 2 - residency.hits;
	}
	return residency;
}

/*
 * A block may be worth keeping through idle passes for the sake of a later hit, as in a loop. So
 * its hit density is the best ratio of hits to passes over all lengths of residency. Working
 * backwards, a column absorbs the residencies after it for as long as they raise that ratio.
 */
static void learn_hit_densities(struct reuse_cell *row)
{
	struct residency later[REUSE_COLUMNS];
	unsigned count = 0;

	for (unsigned column = REUSE_COLUMNS; column--;) {
		struct residency residency = residency_in_column(row[column].chance, column);

		for (; count; count--) {
			struct residency next = later[count - 1];

			if (next.hits * residency.passes <= residency.hits * next.passes)
				break;
			residency.passes += (1 - residency.hits) * next.passes;
			residency.hits += (1 - residency.hits) * next.hits;
		}
		later[count++] = residency;
		row[column].hit_density = residency.hits / residency.passes;
	}
}

void reuse_learn(struct reuse *reuse, float passes)
{
	float decay_share = passes / MEMORY_PASSES;
	const struct reuse_cell *fewer = NULL;

	for (size_t start = 0; start < ARRAY_SIZE(reuse->cells); start += REUSE_COLUMNS) {
		struct reuse_cell *row = &reuse->cells[start];

		for (unsigned column = 0; column < REUSE_COLUMNS; column++) {
			struct reuse_cell *cell = &row[column];
			float observed = cell->observed + PRIOR_USES / prior(row, fewer, column);

			cell->chance =
				clamp((cell->used + PRIOR_USES) / observed, MIN_CHANCE, MAX_CHANCE);
			cell->observed = decay(cell->observed, decay_share);
			cell->used = decay(cell->used, decay_share);
		}
		learn_hit_densities(row);
		fewer = start ? row
			      : NULL; /* Written blocks say nothing of those that were read. */
	}
}
