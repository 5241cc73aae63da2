/*
 * Drops a range's blocks from the cache, in slices, at a cost of the range's length or the cache's
 * size, whichever is less. Purges that go through the cache's slots share one scan of them, so
 * whole containers that are purged together count as one long range.
 */
#pragma once

#include "util/loop.h"

struct container;

struct purge {
	/* The caller sets these, in a zeroed struct. */
	struct container *container;
	uint64_t first_block, end_block;
	bool dirty_too; /* Only while nothing in the range is being cleaned. */
	void (*done)(struct purge *purge);

	struct task task;
	uint64_t left_blocks;
	struct list link; /* On its container's `scanned_purges`. */
};

struct purge_scan {
	struct list running, waiting; /* Purges by `task.link`, for this scan and for the next. */
	uint32_t left_slots;
	uint64_t asked_ns, asked_blocks; /* Of whole containers, in that turn of the loop. */
	struct task task;
};

void purge_scan_init(struct purge_scan *scan);

/* `done` runs from the loop. Starting a running purge makes it begin again. */
void purge_start(struct purge *purge);
