/* To the chunked policies, an aligned region of a container is a file, and a block a chunk. */
#pragma once

#include "policy/policy.h"

#define REGION_BLOCKS 16

static inline uint64_t region_of(block_key key)
{
	return key / REGION_BLOCKS;
}

static inline unsigned region_chunk(block_key key)
{
	return key % REGION_BLOCKS;
}
