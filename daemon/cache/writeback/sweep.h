/*
 * The inside of a cleaner, shared by cleaner.c (when to sweep), sweep.c (which blocks go next) and
 * run.c (one write).
 */
#pragma once

#include "daemon/cache/staging.h"
#include "daemon/cache/writeback/cleaner.h"

/* A device gets at most half of those that the others leave. */
#define SWEEP_RUNS BOUND(64, 6)

/* Each pass of a sweep takes what the one before could not write, in smaller pieces. */
enum pass {
	PASS_JOINED,
	PASS_BLOCKS,
	PASS_SECTORS,
	PASS_COUNT,
};

/* The sweep on one device. Each goes at its own pace, so that a bad one holds up no other. */
struct lane {
	uint64_t cursor_bytes[PASS_COUNT]; /* A pass that gave up resumes here in the next sweep. */
	uint64_t piece_bytes;		   /* What PASS_SECTORS tries next. */
	uint64_t refilled_in_sweep;
	uint32_t running;
	bool refusing;	   /* Its last write failed. */
	uint32_t failures; /* In a row, in this pass. */
	uint64_t failing_since_ns;
	struct staging_place place;
};

/* Neighbouring dirty blocks on their way to a device. */
struct run {
	struct list link;
	struct cleaner *cleaner;
	struct lane *lane;
	struct buffer *buffer;
	uint64_t first_block, end_block;
	uint64_t next_bytes, length_bytes; /* Its present write. */
	bool incomplete;		   /* Something before that is not written. */
	struct range_lock lock;
	struct transfer transfer;
};

/*
 * A dirty block is in one of the three sets, or is being written. In that case it is in a set too
 * if a client has changed it since.
 */
struct cleaner {
	struct container *container;
	struct block_set waiting;  /* For the next sweep. */
	struct block_set sweeping; /* For this pass. */
	struct block_set refused;  /* For the next pass. */
	uint64_t waiting_since_ns, sweeping_since_ns;
	struct task work;
	struct timer alarm; /* For the age limit, or for want of a buffer. */

	bool active;
	uint64_t sweep; /* The number of the present or the last. */
	enum pass pass;
	struct timer refill; /* While a sweep over several devices lasts. */
	int err; /* Of the last write that failed, until a sweep has written everything. */
	struct timer pause;
	uint64_t pause_ns;

	struct list flushes;
	uint64_t thorough_sweep; /* The server's own flush waits for this one. */
	bool syncing;
	bool sync_again; /* A pass has ended since the running sync began. */
	struct request sync;

	uint32_t running;
	struct list idle;
	struct run runs[SWEEP_RUNS];
	struct lane lanes[MAP_MAX_EXTENTS]; /* In the order of the container's classes. */
};

static inline struct block_pool *cleaner_nodes(const struct cleaner *cleaner)
{
	return &cleaner->container->cache->dirty_nodes;
}

/* cleaner.c */
void cleaner_mark_clean(struct container *container, slot_id slot);

/* sweep.c */
enum pass_state {
	PASS_WRITING,
	PASS_NEEDS_BUFFER, /* Try again shortly. */
	PASS_OVER,
};

/* Start as many runs as there is room for. */
enum pass_state sweep_start_runs(struct cleaner *cleaner);
/* Give the devices that have finished what was to wait for the next sweep. */
void sweep_refill_idle_lanes(struct cleaner *cleaner);
void sweep_leave_line(struct cleaner *cleaner); /* Stop waiting for buffers. */
void lane_note_write(const struct cleaner *cleaner, struct lane *lane, int err);
bool lane_gives_up(const struct cleaner *cleaner, const struct lane *lane);

/* run.c: from the lane's cursor, in a block of this pass. False for want of a buffer. */
bool run_start(struct cleaner *cleaner, struct lane *lane, uint64_t from_bytes);
