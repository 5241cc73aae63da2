/*
 * Writes that complete once they are in the cache, as dirty blocks. At the dirty limit they are
 * throttled: they wait, in order, for the cleaner to make room.
 */
#pragma once

#include "util/list.h"

struct container;
struct request;

struct throttle {
	struct list writes;
};

static inline void throttle_init(struct throttle *throttle)
{
	list_init(&throttle->writes);
}

static inline bool throttle_has_writes(const struct throttle *throttle)
{
	return !list_empty(&throttle->writes);
}

/* Resume the throttled writes that can go on. */
void throttle_wake(struct container *container);

/* Take a write from its first lock to its end. It may be written through after all. */
void defer_start(struct request *request);
