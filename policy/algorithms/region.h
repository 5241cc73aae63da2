/* The chunked policies take each aligned region of a container for a file, its blocks for chunks.
 */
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
