/*
 * Gets the blocks that reads are missing, with as few device reads as it can: from read-ahead, from
 * a read that is already running, or from one that joins the neighbouring misses of this turn.
 */
#pragma once

#include "daemon/cache/container.h"

struct request;

/* A device read of whole blocks. Read locks cover all of it for as long as it runs. */
struct fetch {
	/* Whoever opens it sets these. */
	struct container *container;
	struct buffer *buffer;
	uint8_t *data;
	struct interval range;
	bool ahead;				    /* Nobody has asked for it yet. */
	void (*done)(struct fetch *fetch, int err); /* After the sharers have been served. */

	uint32_t epoch;
	struct list sharers;
	struct map_io io;
};

void fetches_init(struct container *container);

/* From the opening on, reads may share it. */
void fetch_open(struct fetch *fetch);
void fetch_submit(struct fetch *fetch, struct io_origin origin);

/* Fill in the `missing` blocks of a read-locked request, and then call read_fetched(). */
void fetch_missing(struct request *request);
