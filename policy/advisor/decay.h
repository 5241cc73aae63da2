/*
 * When a server's counts decay: each time the events grow by an eighth, or by the longest step. So
 * they reflect about the last third of the events, and a cold start is soon forgotten.
 */
#pragma once

#include "util/base.h"

#define DECAY_FACTOR 0.75
#define DECAY_GROWTH 8
#define DECAY_LEAST_STEP 256
#define DECAY_LONGEST_STEP 16384

/* `*next` starts at 0. */
static inline bool decay_is_due(uint64_t *next, uint64_t events)
{
	if (events < *next)
		return false;
	*next = events +
		min_u64(max_u64(events / DECAY_GROWTH, DECAY_LEAST_STEP), DECAY_LONGEST_STEP);
	return true;
}
