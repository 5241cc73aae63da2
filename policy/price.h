/*
 * What a block would cost to fetch again: its share of the read that it comes in. A read of n
 * blocks takes wait + n * transfer (T(s) in the qi-LRU paper), so the blocks of a long read are
 * cheap on a disk, and all alike on a device that has no seek.
 */
#pragma once

#include "policy/read_cost.h"

/* The cost of a class, which is that of one block read alone. */
static inline double lone_block_ns(const struct read_cost *cost, uint32_t block_bytes)
{
	return read_cost_ns(cost, false, block_bytes);
}

/* The price of each block of a request, as a share of that: above 0, and at most 1. */
static inline float block_price(const struct read_cost *cost, uint32_t block_bytes,
				uint32_t request_blocks)
{
	if (request_blocks <= 1)
		return 1;
	return (float)(read_cost_ns(cost, false, (uint64_t)request_blocks * block_bytes) /
		       (request_blocks * lone_block_ns(cost, block_bytes)));
}

/* The same where a faster `level` has the blocks too, so that a miss would be read from there. */
static inline float block_price_above(const struct read_cost *level, const struct read_cost *cost,
				      uint32_t block_bytes, uint32_t request_blocks)
{
	double share = lone_block_ns(level, block_bytes) / lone_block_ns(cost, block_bytes);

	return block_price(level, block_bytes, request_blocks) * (share < 1 ? (float)share : 1);
}
