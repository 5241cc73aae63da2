/*
 * The inside of a cleaner, shared by cleaner.c (when to sweep), sweep.c (which blocks go next) and
 * batch.c (one write).
 */
#pragma once

#include "daemon/cache/staging.h"
#include "daemon/cache/writeback/cleaner.h"

/* Batches in flight for one container. A device gets at most half of what the others leave. */
#define SWEEP_BATCHES BOUND(64, 6)

/* Each pass of a sweep takes what the one before could not write, in smaller pieces. */
enum pass {
	PASS_MERGED,
	PASS_BLOCKS,
	PASS_SECTORS,
	PASS_COUNT,
};

/*
 * One device's part of the sweep. Each goes at its own pace, so that a bad one holds up no other.
 */
struct writeback_queue {
	uint64_t cursor_bytes[PASS_COUNT]; /* A pass that gave up resumes here in the next sweep. */
	uint64_t piece_bytes;		   /* What PASS_SECTORS tries next. */
	uint64_t refilled_in_sweep;
	uint32_t in_flight;
	bool last_failed;  /* Its last write failed. */
	uint32_t failures; /* In a row, in this pass. */
	uint64_t failing_since_ns;
	struct staging_waiter waiter;
};

/* Adjacent dirty blocks on their way to a device. */
struct batch {
	struct list link;
	struct cleaner *cleaner;
	struct writeback_queue *queue;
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
	struct block_set failed;   /* For the next pass. */
	uint64_t waiting_since_ns, sweeping_since_ns;
	struct task work;
	struct timer wakeup; /* For the age limit, or to ask for a buffer again. */

	uint64_t sweep; /* The number of the present sweep, or else of the last. */
	bool active;
	enum pass pass;
	struct timer refill; /* While a sweep over several devices lasts. */
	int err; /* Of the last write that failed, until a sweep has written everything. */
	struct timer backoff;
	uint64_t backoff_ns;

	struct list flushes;
	bool awaited; /* By a flush or a throttled write, so its writes do not yield to clients. */
	uint64_t persistent_sweep; /* An internal flush waits for it, so it retries for longer. */
	bool syncing;
	bool sync_again; /* A pass has ended since the running sync began. */
	struct request sync;

	uint32_t in_flight;
	struct list idle;
	struct batch batches[SWEEP_BATCHES];
	struct writeback_queue queues[MAP_MAX_EXTENTS]; /* By the index of the class. */
};

static inline struct block_pool *cleaner_nodes(const struct cleaner *cleaner)
{
	return &cleaner->container->cache->dirty_nodes;
}

/* cleaner.c */
void cleaner_mark_clean(struct container *container, slot_id slot);

/* sweep.c */
enum pass_state {
	PASS_WRITING,	   /* Or waiting for its turn. */
	PASS_NEEDS_BUFFER, /* Try again shortly. */
	PASS_OVER,
};

/* Start as many batches as there is room for. */
enum pass_state sweep_start_batches(struct cleaner *cleaner);
/* Let idle devices begin on the blocks that were waiting for the next sweep. */
void sweep_refill_idle_queues(struct cleaner *cleaner);
void sweep_stop_waiting(struct cleaner *cleaner); /* Stop waiting for buffers. */
void sweep_note_write(const struct cleaner *cleaner, struct writeback_queue *queue, int err);
bool sweep_gives_up(const struct cleaner *cleaner, const struct writeback_queue *queue);

/* batch.c: from the queue's cursor, in a block of this pass. False if there is no buffer. */
bool batch_start(struct cleaner *cleaner, struct writeback_queue *queue, uint64_t from_bytes);
