/* A block's access history, in two bytes. Time is counted in passes of ancr's ring. */
#pragma once

#include "util/base.h"

/* Values of `uses`. The first three mark a new block, and the rest an old one. */
#define RECORD_WRITTEN 1 /* And not read since. */
#define RECORD_ONE_ACCESS 2
#define RECORD_ONE_BURST 3 /* Hit, but only during its first probation. */
#define RECORD_FIRST_OLD 4
#define RECORD_MAX_USES 63

#define RECORD_MAX_IDLE 191

/* A use counts for about this many passes. */
#define RECORD_MEMORY_PASSES 512

struct record {
	uint8_t uses; /* One more for each pass in which it was used, slowly forgotten. */
	uint8_t idle; /* The passes since the last of them. */
};

static inline bool record_is_old(struct record record)
{
	return record.uses >= RECORD_FIRST_OLD;
}

/* Old uses decay, mostly by a fraction of one. `noise`, any changing number, rounds that fairly. */
static inline struct record record_after_use(struct record record, uint64_t noise)
{
	uint64_t forgotten =
		((uint64_t)record.uses * (record.idle + 1U) + noise % RECORD_MEMORY_PASSES) /
		RECORD_MEMORY_PASSES;
	uint64_t uses = max_u64(record.uses + 1U - forgotten, RECORD_FIRST_OLD);

	return (struct record){.uses = (uint8_t)min_u64(uses, RECORD_MAX_USES)};
}
