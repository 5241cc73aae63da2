/*
 * Ranges of blocks, ordered by where they begin, for finding those that overlap another. A step
 * costs the logarithm of their number, so a deep queue hardly slows a request.
 */
#pragma once

#include "util/base.h"

struct interval {
	uint64_t first_block, end_block; /* Not empty, and fixed while it is in a tree. */

	/* The tree's. */
	uint64_t serial;       /* Greater for those added later; 0 once removed. */
	uint64_t reach_block;  /* The furthest end in its subtree. */
	uint64_t least_serial; /* In its subtree. */
	struct interval *parent, *child[2];
};

/* A zeroed struct is empty. */
struct interval_tree {
	struct interval *root;
	uint64_t added;
};

void interval_add(struct interval_tree *tree, struct interval *range);
/* The same with a serial of the caller's, which is greater than any before. */
void interval_add_as(struct interval_tree *tree, struct interval *range, uint64_t serial);
void interval_remove(struct interval_tree *tree, struct interval *range);

/* The last range that overlaps `range` and has a lesser serial, or NULL. */
struct interval *interval_last_older(const struct interval_tree *tree,
				     const struct interval *range);

/* The first range that overlaps these blocks, and the one after `range` that does; or NULL. */
struct interval *interval_first(const struct interval_tree *tree, uint64_t first_block,
				uint64_t end_block);
struct interval *interval_next(const struct interval *range, uint64_t first_block,
			       uint64_t end_block);
