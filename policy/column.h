/*
 * An array with one element for each block. It is reserved for the largest cache and never
 * moves, and takes RAM only as far as it is written. Elements start as zeroes.
 */
#pragma once

#include "util/arena.h"

/*
 * The kernel can take milliseconds to supply a huge page. Columns that grow together start at
 * different offsets in their pages, so that no single access faults in several.
 */
enum column_lane {
	LANE_ENTRIES,
	LANE_NODES,
	LANE_BUCKETS,
	LANE_HEAP,
	LANE_OTHER,
	LANE_COUNT
};

struct column {
	uint8_t *items;
	struct arena arena;
	size_t element_bytes;
};

/* Returns 0 or -ENOMEM. */
int column_reserve(struct column *column, enum column_lane lane, size_t element_bytes,
		   uint64_t max_count);
void column_release(struct column *column);

/* Use huge pages only where `count` elements fill them, so that none is mostly waste. */
void column_expect(struct column *column, uint64_t count);

/* Give back the RAM of the elements from `count` on. Their values are then unspecified. */
void column_trim(struct column *column, uint64_t count);

#define column_items(column, type) ((type *)(column)->items)
