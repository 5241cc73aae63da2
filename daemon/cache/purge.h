/*
 * Drops a range's blocks from the cache, in slices, at a cost of the range's length or the cache's
 * size, whichever is less.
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
	bool by_slot;
	uint64_t left;
};

/* `done` runs from the loop. Starting a running purge makes it begin again. */
void purge_start(struct purge *purge);
