/*
 * Writes that complete once they are in the cache, as dirty blocks. At the dirty limit they are
 * throttled: they wait, in order, for the cleaner to make room. A container that has more than its
 * share gets there by degrees: it may write one block for every two that are cleaned.
 */
#pragma once

#include <stdint.h>

#include "util/list.h"

struct container;
struct request;

struct throttle {
	struct list writes;
	uint64_t cleaned_blocks; /* While it had no room, less two for each block written since. */
};

static inline void throttle_init(struct throttle *throttle)
{
	list_init(&throttle->writes);
}

static inline bool throttle_has_writes(const struct throttle *throttle)
{
	return !list_empty(&throttle->writes);
}

/* One of its dirty blocks has become clean. */
void throttle_note_cleaned(struct container *container);

/* Resume the throttled writes that can go on. */
void throttle_wake(struct container *container);

/* Take a write from its first lock to its end. It may be written through after all. */
void defer_start(struct request *request);
