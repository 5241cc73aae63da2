/*
 * Makes a range of a map read as zeroes, and leaves its allocation as it is: a sparse image stays
 * sparse, and a preallocated one keeps its space. A device that cannot say which it is may give
 * the space back.
 */
#pragma once

#include "blkmap/map.h"
#include "util/buffer.h"

#define ZEROING_BUFFER_BYTES sizeof(struct allocation)

struct zeroing {
	/* The caller sets these, and keeps the map and the buffer until `done` has run. */
	const struct map *map;
	struct io_origin origin;
	uint64_t offset_bytes, end_bytes; /* Not empty. The first advances. */
	struct buffer *buffer;
	void (*done)(struct zeroing *zeroing, int err);

	struct map_io io;
	uint32_t next_run;
};

void zeroing_start(struct zeroing *zeroing);
