/*
 * Gets the blocks that reads are missing, with as few device reads as it can: from read-ahead, from
 * a read that is already in flight, or from one that merges adjacent misses.
 */
#pragma once

#include "blkmap/map.h"
#include "daemon/cache/range_lock.h"
#include "policy/policy.h"
#include "policy/read_cost.h"

struct container;
struct request;

/* A container's reads that wait for a device. */
struct misses {
	struct interval_tree
		queued; /* In this turn of the loop, to be merged with their neighbours. */
	struct task merge;
	struct interval_tree in_flight; /* Fetches, which later misses may wait for. */
	struct recent_reads recent;	/* Of the fetches that observers were told of. */
};

/* A device read of whole blocks. Read locks cover all of it for as long as it runs. */
struct fetch {
	/* Whoever opens it sets these. */
	struct container *container;
	struct buffer *buffer;
	uint8_t *data;
	struct interval range;
	bool ahead;				    /* It is read-ahead. */
	void (*done)(struct fetch *fetch, int err); /* After the waiters have been served. */
	struct range_lock lock;	  /* If it reads more than requests have locked. */
	struct block_span wanted; /* By the misses that it was opened for. */

	uint32_t epoch;
	struct list waiters;
	struct map_io io;
};

void misses_init(struct misses *misses);
void misses_destroy(struct misses *misses);

/*
 * For a guess, which waits for nothing: get a buffer and a read lock for these blocks, and make
 * them the fetch's range. If either is not to be had, returns false and leaves the range alone.
 */
bool fetch_try_reserve(struct fetch *fetch, uint64_t first_block, uint64_t end_block);

/* Once it is open, misses may wait for it, even before it is submitted. */
void fetch_open(struct fetch *fetch);
void fetch_submit(struct fetch *fetch, struct io_origin origin);

/* The request is awaited. If a prefetch is reading its blocks, those queued stop yielding. */
void fetch_hurry_prefetches(const struct request *request);

/* Fill in the `missing` blocks of a read-locked request, and then call read_fetched(). */
void fetch_missing(struct request *request);
